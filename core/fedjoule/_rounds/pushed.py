"""Tasks that an asynchronous strategy starts one by one. Each has a `RoundMachine` of its own."""

import math
from collections.abc import Collection, Mapping

from fedjoule._control.grants import NOTICE_SECONDS
from fedjoule._control.orders import Assignment, UploadRequest
from fedjoule._control.pacing import fit_to_slot, sped_up
from fedjoule._rounds.airtime import Seat
from fedjoule._rounds.events import Answered, Event, Failed, Ready, Received, SendGrant, Uploading
from fedjoule._rounds.uploads import LOOK_AGAIN_SECONDS, Uploads

# A grant that can be foreseen goes out this long before its start.
_AHEAD_SECONDS = 3 * NOTICE_SECONDS
# A device that stalls holds the channel for at most this long past its grant.
_LONGEST_OVERRUN_SECONDS = 5.0


class ChannelQueue:
    """Who of a run's pushed tasks waits for one cell, and until when they have taken it."""

    def __init__(self) -> None:
        self.waiting: dict[str, UploadRequest] = {}
        self.ends_at: dict[str, float] = {}

    @property
    def free_at(self) -> float:
        return max(self.ends_at.values(), default=-math.inf)


class QueuedUploads(Uploads):
    """One task's upload. Under TDMA it waits for its turn, and otherwise only for other runs.

    A wired device has no `seat`, and waits for nobody.
    """

    def __init__(
        self, assignment: Assignment, channel: ChannelQueue, seat: Seat | None = None
    ) -> None:
        self._id, self._assignment = assignment.device.id, assignment
        is_wired = assignment.device.link == "wired"
        self._channel = channel if assignment.access == "tdma" and not is_wired else ChannelQueue()
        self._notice_seconds = 0.0 if is_wired else NOTICE_SECONDS
        self._booking = seat.book() if seat else None
        self._granted_end_at, self._put_off_seconds = math.inf, 0.0

    @property
    def waited_seconds(self) -> float:
        return self._put_off_seconds + (self._booking.waited_seconds if self._booking else 0.0)

    def put_off(self, seconds_by_cell: Mapping[str, float]) -> None:
        self._put_off_seconds = max(seconds_by_cell.values(), default=0.0)

    def stop(self) -> None:
        self._channel.waiting.pop(self._id, None)
        self._channel.ends_at.pop(self._id, None)
        if self._booking:
            self._booking.cancel()

    def handle(self, event: Event, now: float) -> list[SendGrant]:
        channel = self._channel
        match event:
            case Received(_, seconds_ago):
                self.zero_at = now - seconds_ago
            case Ready(id, request):
                channel.waiting[id] = request = fit_to_slot(self._assignment, request)
                if self._booking:
                    self._booking.due_at = now + request.update_bits / request.rate_bps
            case Uploading(id, started_at, _, share) if id in channel.ends_at and 0.25 < share < 1:
                expected_at = started_at + (now - started_at) / share
                latest_at = self._granted_end_at + _LONGEST_OVERRUN_SECONDS
                channel.ends_at[id] = max(channel.ends_at[id], min(expected_at, latest_at))
            case Answered(id) | Failed(id):
                channel.waiting.pop(id, None)
                channel.ends_at.pop(id, None)
        grants = self._grant_if_due(now)
        if self._booking:
            self._booking.hold_until(channel.ends_at.get(self._id, -math.inf))
        return grants

    def _grant_if_due(self, now: float) -> list[SendGrant]:
        channel, booking, self.wake_at = self._channel, self._booking, math.inf
        if self._id not in channel.waiting:
            if booking:
                booking.leave_queue()
            return []
        is_next = next(iter(channel.waiting)) == self._id
        start_at = max(channel.free_at, now + self._notice_seconds)
        if booking and is_next:
            start_at = booking.earliest_start(start_at)
        turn_at = start_at - _AHEAD_SECONDS
        if now < turn_at or not is_next:
            # No other task's machine can wake this one, so it looks again.
            self.wake_at = max(turn_at, now + NOTICE_SECONDS)
            if booking and booking.is_kept_waiting:
                self.wake_at = min(self.wake_at, now + LOOK_AGAIN_SECONDS)
            return []
        request = channel.waiting.pop(self._id)
        if booking:
            booking.begin_at(start_at)
            if (haste := booking.haste) > 1:
                request = sped_up(self._assignment, request, haste * self._assignment.rate_bps)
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
