"""Who may upload when, in one cell. Times are on the round's clock."""

import heapq
import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Protocol

import numpy as np

from fedjoule._control.orders import Grant, UploadRequest
from fedjoule._control.pacing import sped_up
from fedjoule._control.round_plan import RoundPlan
from fedjoule._model.noma import shortest_upload_seconds
from fedjoule._types import Indices

# The least time for a grant to reach its device. One that can be foreseen goes out earlier.
NOTICE_SECONDS = 0.012
_AHEAD_NOTICES = 3


class SharedCell(Protocol):
    """The queue for a cell that other runs may be in."""

    @property
    def haste(self) -> float: ...

    def earliest_start(self, wanted_seconds: float) -> float: ...

    def begin_at(self, start_seconds: float) -> None: ...

    def leave_queue(self) -> None: ...


class GrantScheduler(ABC):
    """Turns the requests of the devices in `rows` into grants. Call `due` after every event."""

    def __init__(
        self, round_plan: RoundPlan, rows: Indices, notice_seconds: float, shared: SharedCell | None
    ) -> None:
        self._plan = round_plan.plan
        self._assignments = assignments = round_plan.assignments
        self._rows = {assignments[row].device.id: row for row in rows.tolist()}
        self._shared, self._is_queued = shared, False
        self._notice_seconds = notice_seconds
        self._ahead_seconds = _AHEAD_NOTICES * notice_seconds
        # How late a device may be and still count as on time.
        self._grace_seconds = notice_seconds + 1e-6 * self._plan.round_seconds
        self._expected = set(self._rows)
        self._waiting: dict[str, UploadRequest] = {}
        self._upload_ends: dict[str, float] = {}
        self._downloads_end_seconds = float(self._plan.download_seconds[rows].sum())
        # When the last grant that has gone out ends.
        self._free_seconds = self._downloads_end_seconds
        # When to call `due` again if nothing happens before then.
        self.next_due_seconds: float | None = None
        self._read_plan(rows)

    def _read_plan(self, rows: Indices) -> None:  # noqa: B027
        """Take from the plan what this access scheme needs."""

    def downloads_end(self, seconds: float) -> None:
        """Downloads hold the link until this time, whatever the plan expected."""
        self._downloads_end_seconds = seconds
        self._free_seconds = max(seconds, max(self._upload_ends.values(), default=seconds))

    @property
    def free_seconds(self) -> float:
        return self._free_seconds

    def ready(self, id: str, request: UploadRequest, now: float) -> None:
        """A device has finished training. One that asks again, having reconnected, queues anew."""
        self._release(id, now)
        self._expected.discard(id)
        self._waiting[id] = request

    def delayed(self, id: str, expected_end: float) -> None:
        """An upload is overrunning, so grants that have not gone out must wait for it."""
        if id in self._upload_ends:
            self._upload_ends[id] = max(self._upload_ends[id], expected_end)
            self._free_seconds = max(self._free_seconds, expected_end)

    def finished(self, id: str, now: float) -> None:
        self.dropped(id, now)

    def dropped(self, id: str, now: float) -> None:
        """Wait for this device no longer, and free any time that it was granted."""
        self._expected.discard(id)
        self._waiting.pop(id, None)
        self._release(id, now)

    def due(self, now: float) -> list[Grant]:
        """The grants to send now."""
        self.next_due_seconds, self._is_queued = None, False
        grants: list[Grant] = []
        while self._waiting and (more := self._next_grants(now)):
            grants += more
        if self._shared and not self._is_queued:
            self._shared.leave_queue()
        return grants

    @abstractmethod
    def _next_grants(self, now: float) -> list[Grant]:
        """Grant something, or set `next_due_seconds`. Some device is waiting."""

    def _is_time(self, seconds: float, now: float) -> bool:
        if now < seconds:
            self.next_due_seconds = seconds
        return now >= seconds

    def _among_runs(self, start_seconds: float, now: float, send_seconds: float) -> float | None:
        """The start of a grant that is wanted for then, or None if it cannot go out yet.

        Unless another run is in the way, it goes out at `send_seconds`.
        """
        if self._shared:
            self._is_queued = True
            if (free_seconds := self._shared.earliest_start(start_seconds)) > start_seconds:
                start_seconds, send_seconds = free_seconds, free_seconds - self._ahead_seconds
        if now < send_seconds:
            self.next_due_seconds = send_seconds
            return None
        if self._shared:
            self._is_queued = False
            self._shared.begin_at(start_seconds)
        return start_seconds

    def _earliest_start(self, id: str, now: float) -> float:
        row = self._rows[id]
        held_to = 0.0 if self._assignments[row].adapts else self._plan.upload_start_seconds[row]
        return max(now + self._notice_seconds, float(held_to), self._downloads_end_seconds)

    def _grant(self, id: str, start_seconds: float, power_watts: float, rate_bps: float) -> Grant:
        self._upload_ends[id] = start_seconds + self._waiting.pop(id).update_bits / rate_bps
        self._free_seconds = max(self._free_seconds, self._upload_ends[id])
        return Grant(id, start_seconds, power_watts, rate_bps)

    def _grant_as_asked(self, id: str, start_seconds: float) -> Grant:
        request = self._waiting[id]
        if self._shared and (haste := self._shared.haste) > 1:
            assignment = self._assignments[self._rows[id]]
            request = sped_up(assignment, request, haste * assignment.rate_bps)
        return self._grant(id, start_seconds, request.power_watts, request.rate_bps)

    def _release(self, id: str, now: float) -> None:
        end = self._upload_ends.pop(id, -math.inf)
        if now < end >= self._free_seconds:
            self._free_seconds = max(now, max(self._upload_ends.values(), default=now))


class _Wires(GrantScheduler):
    """Wired devices share nothing, so each sends the moment that it asks."""

    def _next_grants(self, now: float) -> list[Grant]:
        return [self._grant_as_asked(id, now) for id in [*self._waiting]]


class _OwnBands(GrantScheduler):
    """FDMA: nobody waits for anybody of the same run."""

    def _next_grants(self, now: float) -> list[Grant]:
        starts = {id: self._earliest_start(id, now) for id in self._waiting}
        if (first := self._among_runs(min(starts.values()), now, now)) is None:
            return []
        return [self._grant_as_asked(id, max(start, first)) for id, start in starts.items()]


class _FirstCome(GrantScheduler):
    """No slots: one upload at a time, in the order of asking."""

    def _next_grants(self, now: float) -> list[Grant]:
        wanted = max(self._free_seconds, now + self._notice_seconds)
        start = self._among_runs(wanted, now, self._free_seconds - self._ahead_seconds)
        return [] if start is None else [self._grant_as_asked(next(iter(self._waiting)), start)]


class _Slots(GrantScheduler):
    """TDMA in the planned order. A late device loses its turn, and takes the next free one."""

    def _read_plan(self, rows: Indices) -> None:
        plan = self._plan
        order = rows[np.argsort(plan.upload_start_seconds[rows], kind="stable")]
        starts = plan.upload_start_seconds[order]
        ends = starts + plan.upload_seconds[order]
        self._order = [self._assignments[row].device.id for row in order.tolist()]
        self._ranks = {id: rank for rank, id in enumerate(self._order)}
        self._starts: list[float] = starts.tolist()
        # The plan's silence before each slot. Slots move up or back with the uploads before them.
        silences = starts - np.r_[self._free_seconds, ends[:-1]]
        self._silences: list[float] = np.maximum(silences, 0.0).tolist()
        # A bare round that was moved behind the downloads counts its training from their end.
        training = plan.compute_seconds[rows].sum(axis=1).max() + plan.coding_seconds[rows].max()
        training_seconds = self._free_seconds + float(training)
        self._opens_when_trained = starts[0] <= training_seconds + self._grace_seconds
        self._turn = 0
        self._queue: list[int] = []

    def ready(self, id: str, request: UploadRequest, now: float) -> None:
        super().ready(id, request, now)
        heapq.heappush(self._queue, self._ranks[id])
        if self._opens_when_trained and not self._expected:
            self._silences[0] = 0.0

    def _next_grants(self, now: float) -> list[Grant]:
        while self._order[self._queue[0]] not in self._waiting:
            heapq.heappop(self._queue)
        rank = self._queue[0]
        while self._turn < rank:
            if self._order[self._turn] in self._expected and not self._forfeits_turn(now):
                return []
            self._turn += 1
        id = self._order[rank]
        silence = self._silences[rank] if rank == self._turn else 0.0
        after_silence = min(self._free_seconds + silence, self._starts[rank])
        planned = max(self._free_seconds, after_silence, self._earliest_start(id, -math.inf))
        wanted = max(planned, now + self._notice_seconds)
        if (start := self._among_runs(wanted, now, planned - self._ahead_seconds)) is None:
            return []
        self._turn = max(self._turn, rank + 1)
        return [self._grant_as_asked(id, start)]

    def _forfeits_turn(self, now: float) -> bool:
        start = min(self._free_seconds + self._silences[self._turn], self._starts[self._turn])
        last_call = max(start + self._grace_seconds, self._free_seconds - self._ahead_seconds)
        return self._is_time(last_call, now)


class _Batches(GrantScheduler):
    """NOMA: all send together, or those present at a cut-off do, and the rest follow."""

    def _read_plan(self, rows: Indices) -> None:
        self._planned_start_seconds = float(self._plan.upload_start_seconds[rows].min())
        # A second batch costs about one more upload, so that is how long a wait is worth.
        self._patience_seconds = float(self._plan.upload_seconds[rows].max()) + self._grace_seconds
        self._cut_off_seconds = math.inf

    def ready(self, id: str, request: UploadRequest, now: float) -> None:
        if not self._waiting:
            self._cut_off_seconds = max(now, self._planned_start_seconds) + self._patience_seconds
        super().ready(id, request, now)

    def _next_grants(self, now: float) -> list[Grant]:
        if self._expected and not self._is_time(self._cut_off_seconds, now):
            return []
        ids, requests = list(self._waiting), list(self._waiting.values())
        wanted = max(self._free_seconds, *(self._earliest_start(id, now) for id in ids))
        start = self._among_runs(wanted, now, self._free_seconds - self._ahead_seconds)
        if start is None:
            return []
        if self._shared and self._shared.haste > 1:
            # Any faster batch goes at full power, at which the shortest is also the cheapest.
            parts = (self._assignments[self._rows[id]] for id in ids)
            requests = [sped_up(*pair, math.inf) for pair in zip(parts, requests, strict=True)]
        bits, gain, power, rate = np.array(requests).T
        scenario = self._plan.scenario
        senders = scenario.devices.take([self._rows[id] for id in ids])
        senders = replace(senders, update_bits=bits, gain=gain, max_power_watts=power)
        seconds = max(
            shortest_upload_seconds(replace(scenario, devices=senders)), (bits / rate).max()
        )
        rows = zip(ids, power.tolist(), (bits / seconds).tolist(), strict=True)
        return [self._grant(id, start, watts, bps) for id, watts, bps in rows]

    def _release(self, id: str, now: float) -> None:
        # A batch holds the channel until its last member is done.
        if self._upload_ends.pop(id, None) is not None and not self._upload_ends:
            self._free_seconds = now


def grant_scheduler(
    round_plan: RoundPlan,
    cell: str | None = "",
    *,
    notice_seconds: float = NOTICE_SECONDS,
    shared: SharedCell | None = None,
) -> GrantScheduler:
    """The scheduler for this round's access scheme in a cell, or with None for the wires."""
    plan = round_plan.plan
    arguments = round_plan, round_plan.rows_by_cell[cell], notice_seconds, shared
    if cell is None:
        return _Wires(*arguments)
    if plan.access == "fdma":
        return _OwnBands(*arguments)
    if plan.access == "noma":
        return _Batches(*arguments)
    return _Slots(*arguments) if plan.sets_radio else _FirstCome(*arguments)
