"""Tasks that an asynchronous strategy starts one by one. Each has a `RoundMachine` of its own."""

import math
from collections.abc import Collection

from fedjoule._control.grants import NOTICE_SECONDS
from fedjoule._control.orders import Assignment, UploadRequest
from fedjoule._control.pacing import fit_to_slot
from fedjoule._rounds.events import Answered, Event, Failed, Ready, Received, SendGrant, Uploading
from fedjoule._rounds.uploads import Uploads

# A grant that can be foreseen goes out this long before its start.
_AHEAD_SECONDS = 3 * NOTICE_SECONDS
# A device that stalls holds the channel for at most this long past its grant.
_LONGEST_OVERRUN_SECONDS = 5.0


class ChannelQueue:
    """Who waits for the channel, and until when it is taken. A run's pushed tasks share one."""

    def __init__(self) -> None:
        self.waiting: dict[str, UploadRequest] = {}
        self.ends_at: dict[str, float] = {}

    @property
    def free_at(self) -> float:
        return max(self.ends_at.values(), default=-math.inf)


class QueuedUploads(Uploads):
    """One task's upload. Under TDMA it gets the channel in its turn, and otherwise at once."""

    def __init__(self, assignment: Assignment, channel: ChannelQueue) -> None:
        self._id, self._assignment = assignment.device.id, assignment
        self._channel = channel if assignment.access == "tdma" else ChannelQueue()
        self._granted_end_at = math.inf

    def handle(self, event: Event, now: float) -> list[SendGrant]:
        channel = self._channel
        match event:
            case Received():
                self.zero_at = now
            case Ready(id, request):
                channel.waiting[id] = fit_to_slot(self._assignment, request)
            case Uploading(id, started_at, _, share) if id in channel.ends_at and 0.25 < share < 1:
                expected_at = started_at + (now - started_at) / share
                latest_at = self._granted_end_at + _LONGEST_OVERRUN_SECONDS
                channel.ends_at[id] = max(channel.ends_at[id], min(expected_at, latest_at))
            case Answered(id) | Failed(id):
                channel.waiting.pop(id, None)
                channel.ends_at.pop(id, None)
        return self._grant_if_due(now)

    def _grant_if_due(self, now: float) -> list[SendGrant]:
        channel, self.wake_at = self._channel, math.inf
        if self._id not in channel.waiting:
            return []
        turn_at = channel.free_at - _AHEAD_SECONDS
        if now < turn_at or next(iter(channel.waiting)) != self._id:
            # No other task's machine can wake this one, so it looks again.
            self.wake_at = max(turn_at, now + NOTICE_SECONDS)
            return []
        request, start_at = (
            channel.waiting.pop(self._id),
            max(channel.free_at, now + NOTICE_SECONDS),
        )
        self._granted_end_at = start_at + request.update_bits / request.rate_bps
        channel.ends_at[self._id] = self._granted_end_at
        return [SendGrant(self._id, start_at, request.power_watts, request.rate_bps)]


def group_into_rounds(
    open_round: list[str], delivered: Collection[str], *, are_more_training: bool
) -> tuple[list[list[str]], list[str]]:
    """The rounds that these devices' updates complete, and the devices of the one left open.

    A round has at most one update of each device. It ends when one comes with its second, or when
    none is training, as after a batch that was pushed together.
    """
    again = [id for id in delivered if id in open_round]
    rounds = [open_round + [id for id in delivered if id not in again], again]
    rounds = [ids for ids in rounds if ids]
    return (rounds[:-1], rounds[-1]) if rounds and are_more_training else (rounds, [])
