"""How replies get on the channel, and so when each is late. `RoundMachine` takes one of these."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from fedjoule._control.grants import NOTICE_SECONDS, grant_scheduler
from fedjoule._control.orders import UploadRequest
from fedjoule._control.pacing import fit_to_slot, top_rate_bps
from fedjoule._control.round_plan import RoundPlan
from fedjoule._rounds.airtime import Seat
from fedjoule._rounds.events import (
    Answered,
    Brief,
    Event,
    Failed,
    Ready,
    Received,
    SendGrant,
    Uploading,
)

# Apps load their data on first use, and an evaluation has no plan to be late against.
_UNPLANNED_PATIENCE_SECONDS = 30.0
_LEAST_PATIENCE_SECONDS = 5.0
_PATIENCE_IN_ROUNDS = 2.0
# A device that was cancelled last time does not get to hold up every round as long.
_STRAGGLER_SHARE = 0.125
# The channel is held for at most this many planned rounds, whatever a device asks for or takes.
_LONGEST_SLOT_IN_ROUNDS = 10.0
# Another run may free the cell early. Its machine cannot wake this one, which looks again.
LOOK_AGAIN_SECONDS = 0.02


@dataclass
class Punctuality:
    """What a run's rounds have shown of each device since it last connected."""

    compute_seconds: dict[str, float | None] = field(default_factory=dict)
    stragglers: set[str] = field(default_factory=set)

    def forget(self, id: str) -> None:
        self.compute_seconds.pop(id, None)
        self.stragglers.discard(id)


class Uploads:
    """Each device replies when it likes, as in an evaluation."""

    wake_at = math.inf
    # When the round's own clock started.
    zero_at = 0.0

    @property
    def waited_seconds(self) -> float:
        """For other runs in its cell."""
        return 0.0

    def put_off(self, seconds_by_cell: Mapping[str, float]) -> None:
        """The downloads of these cells start so much later, since other runs have them."""

    def start(self, now: float) -> None:
        self.zero_at = now

    def stop(self) -> None:
        """The attempt is over, however it ended, and holds no cell any longer."""

    def handle(self, event: Event, now: float) -> list[SendGrant]:
        return []

    def slots_needed(self, ready: Ready) -> float:
        """The planned update at this device's gain and full power, over the longest slot."""
        return 0.0

    def due_at(self, id: str) -> float:
        """When this device's reply is expected, at the latest."""
        return -math.inf

    def patience_seconds(self, id: str, quorum_seconds: float, seen: Punctuality) -> float:
        """How long to wait past `due_at`, in a round whose quorum took `quorum_seconds`."""
        return max(2 * quorum_seconds, _UNPLANNED_PATIENCE_SECONDS)

    def on_commit(self, answers: list[Answered], seen: Punctuality) -> None:
        pass


class GrantedUploads(Uploads):
    """Each upload in one `cell` waits for a grant under the round's plan. None is the wires.

    The round's clock starts when all models have arrived, or when a device is ready first. Where
    downloads are planned it starts with them, and uploads wait until the last model has arrived.
    """

    def __init__(
        self,
        round_plan: RoundPlan,
        notice_seconds: float = NOTICE_SECONDS,
        cell: str | None = "",
        seat: Seat | None = None,
    ) -> None:
        self._round_seconds, self._cell = round_plan.plan.round_seconds, cell
        rows = round_plan.rows_by_cell[cell]
        parts = [round_plan.assignments[row] for row in rows.tolist()]
        self._assignments = {part.device.id: part for part in parts}
        self._booking = seat.book() if seat else None
        self._scheduler = grant_scheduler(
            round_plan, cell, notice_seconds=notice_seconds, shared=self._booking
        )
        self._longest_slot_seconds = max(
            _LONGEST_SLOT_IN_ROUNDS * self._round_seconds, _LEAST_PATIENCE_SECONDS
        )
        self._downloading = set(self._assignments)
        self._is_ticking = parts[0].download_rate_bps is not None
        self._link_is_held = self._is_ticking and cell is not None
        self._download_seconds = float(round_plan.plan.download_seconds[rows].sum())
        self._late_seconds = self._put_off_seconds = 0.0
        # A brief upload starts the clock too, but news of earlier arrivals may still be to come.
        self._first_brief_at = math.inf
        # When the scheduler wants to be asked again.
        self._scheduler_due_at = math.inf
        self._requests: dict[str, UploadRequest] = {}
        self._grants: dict[str, SendGrant] = {}

    @property
    def waited_seconds(self) -> float:
        return self._put_off_seconds + (self._booking.waited_seconds if self._booking else 0.0)

    def put_off(self, seconds_by_cell: Mapping[str, float]) -> None:
        if self._cell is not None:
            self._late_seconds = self._put_off_seconds = seconds_by_cell.get(self._cell, 0.0)

    def stop(self) -> None:
        if self._booking:
            self._booking.cancel()

    def handle(self, event: Event, now: float) -> list[SendGrant]:
        if isinstance(event, Ready):
            self._queue_upload(event, now)
        elif isinstance(event, (Brief, Answered, Failed)):
            if isinstance(event, Brief):
                self._first_brief_at = min(self._first_brief_at, now)
            self._requests.pop(event.id, None)
            self._grants.pop(event.id, None)
            self._downloading.discard(event.id)
            self._scheduler.dropped(event.id, now - self.zero_at)
        elif isinstance(event, Uploading):
            self._follow_upload(event, now)
            return []
        elif isinstance(event, Received):
            self._downloading.discard(event.id)
            if not self._is_ticking:
                if (arrived_at := now - event.seconds_ago) <= self._first_brief_at:
                    self.zero_at = max(self.zero_at, arrived_at)
                self._is_ticking = not self._downloading
            if not self._link_is_held:
                return []
        return self._due_grants(now)

    def slots_needed(self, ready: Ready) -> float:
        assignment = self._assignments[ready.id]
        if not 0 < ready.request.gain < assignment.device.gain:
            return 0.0
        bits = min(ready.request.update_bits, assignment.device.update_bits)
        return bits / top_rate_bps(assignment, ready.request.gain) / self._longest_slot_seconds

    def due_at(self, id: str) -> float:
        planned_at = self.zero_at + self._round_seconds + self._late_seconds
        if grant := self._grants.get(id):
            return max(planned_at, grant.start_at + self._requests[id].update_bits / grant.rate_bps)
        # A device that waits for the channel is not the one that is late.
        return math.inf if id in self._requests else planned_at

    def patience_seconds(self, id: str, quorum_seconds: float, seen: Punctuality) -> float:
        round_seconds = max(self._round_seconds, quorum_seconds)
        seconds = max(_PATIENCE_IN_ROUNDS * round_seconds, _LEAST_PATIENCE_SECONDS)
        if id in seen.stragglers:
            return _STRAGGLER_SHARE * seconds
        if (compute_seconds := seen.compute_seconds.get(id)) is None:
            return seconds + _UNPLANNED_PATIENCE_SECONDS
        return max(seconds, 2 * compute_seconds)

    def on_commit(self, answers: list[Answered], seen: Punctuality) -> None:
        seen.compute_seconds.update(answers)
        seen.stragglers.difference_update(answer.id for answer in answers)

    def _queue_upload(self, ready: Ready, now: float) -> None:
        self._is_ticking, assignment = True, self._assignments[ready.id]
        request = fit_to_slot(assignment, ready.request)
        least_bps = min(assignment.rate_bps, request.update_bits / self._longest_slot_seconds)
        if request.rate_bps < least_bps:
            request = request._replace(rate_bps=least_bps)
        self._requests[ready.id] = request
        self._scheduler.ready(ready.id, request, now - self.zero_at)

    def _due_grants(self, now: float) -> list[SendGrant]:
        seconds, scheduler = now - self.zero_at, self._scheduler
        if self._link_is_held:
            # A download that is overdue by a whole slot has stalled, and holds the link no longer.
            stalled_seconds = self._late_seconds + self._round_seconds + self._longest_slot_seconds
            self.wake_at = self.zero_at + stalled_seconds
            if self._downloading and now < self.wake_at:
                return []
            self._link_is_held, self.wake_at = False, math.inf
            scheduler.downloads_end(seconds)
            # A first model is far larger than the differences that a plan counts on.
            self._late_seconds = max(seconds - self._download_seconds, 0.0)
        if booking := self._booking:
            booking.zero_at, booking.due_at = self.zero_at, self.zero_at + self._round_seconds
        if now >= self._scheduler_due_at:
            # Rounding between the two clocks must not leave the scheduler just short of its time.
            seconds = max(seconds, scheduler.next_due_seconds or 0.0)
        grants = []
        for id, start, watts, bps in scheduler.due(seconds):
            self._grants[id] = grant = SendGrant(id, self.zero_at + start, watts, bps)
            grants.append(grant)
        due_seconds = scheduler.next_due_seconds
        due_at = math.inf if due_seconds is None else self.zero_at + due_seconds
        self.wake_at = self._scheduler_due_at = due_at
        if booking:
            booking.hold_until(scheduler.free_seconds)
            if booking.is_kept_waiting:
                self.wake_at = min(due_at, now + LOOK_AGAIN_SECONDS)
        return grants

    def _follow_upload(self, upload: Uploading, now: float) -> None:
        """Keep the next grant back while this upload overruns its own."""
        grant, share = self._grants.get(upload.id), upload.arrived_share
        if grant is None or not 0 < share < 1:
            return
        granted_seconds = upload.bits / grant.rate_bps
        behind_seconds = now - upload.started_at - share * granted_seconds
        if behind_seconds > NOTICE_SECONDS:
            # One late chunk says little about the rest, until a good part has come.
            extra_seconds = behind_seconds / (share if share > 0.25 else 1.0)
            seconds = granted_seconds + min(extra_seconds, self._longest_slot_seconds)
            self._scheduler.delayed(upload.id, upload.started_at + seconds - self.zero_at)
            if self._booking:
                self._booking.hold_until(self._scheduler.free_seconds)
