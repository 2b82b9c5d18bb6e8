"""A round over several cells. Each has its own clock and grants, so they upload side by side."""

import heapq
import math
from collections.abc import Mapping

from fedjoule._control.grants import NOTICE_SECONDS
from fedjoule._control.round_plan import RoundPlan
from fedjoule._rounds.airtime import Seat
from fedjoule._rounds.events import (
    Answered,
    Checked,
    Event,
    Ready,
    Received,
    SendGrant,
    Tick,
)
from fedjoule._rounds.uploads import GrantedUploads, Punctuality, Uploads


def planned_uploads(
    round_plan: RoundPlan,
    seats: Mapping[str, Seat] | None = None,
    notice_seconds: float = NOTICE_SECONDS,
) -> Uploads:
    """With the run's `seats`, its cells are shared with other runs. Call `stop` to free them."""
    cells = []
    for cell in round_plan.rows_by_cell:
        seat = None if seats is None or cell is None else seats[cell]
        cells.append(GrantedUploads(round_plan, notice_seconds, cell, seat))
    return cells[0] if len(cells) == 1 else _UploadsByCell(round_plan, cells)


class _UploadsByCell(Uploads):
    """Passes each event to its device's cell. An event costs the same, however many there are."""

    def __init__(self, round_plan: RoundPlan, cells: list[GrantedUploads]) -> None:
        ids, groups = round_plan.plan.scenario.devices.ids, round_plan.rows_by_cell.values()
        self._cells = cells
        self._places = {
            ids[row]: place for place, rows in enumerate(groups) for row in rows.tolist()
        }
        # Times to wake, each with its cell's place. One that the cell no longer wants is skipped.
        self._alarms: list[tuple[float, int]] = []
        self._is_ticking = False

    @property
    def waited_seconds(self) -> float:
        return max(cell.waited_seconds for cell in self._cells)

    def put_off(self, seconds_by_cell: Mapping[str, float]) -> None:
        for cell in self._cells:
            cell.put_off(seconds_by_cell)

    def start(self, now: float) -> None:
        self.zero_at = now
        for cell in self._cells:
            cell.start(now)

    def stop(self) -> None:
        for cell in self._cells:
            cell.stop()

    def handle(self, event: Event, now: float) -> list[SendGrant]:
        alarms, grants = self._alarms, []
        if isinstance(event, (Tick, Checked)):
            rung = []
            while alarms and alarms[0][0] <= now:
                rung.append(heapq.heappop(alarms))
            places = [*dict.fromkeys(p for at, p in rung if self._cells[p].wake_at == at)]
        else:
            places = [self._places[event.id]]
        for place in places:
            cell = self._cells[place]
            known_at = math.inf if isinstance(event, Tick) else cell.wake_at
            grants += cell.handle(event, now)
            if cell.wake_at not in (known_at, math.inf):
                heapq.heappush(alarms, (cell.wake_at, place))
            if isinstance(event, Received) and not self._is_ticking:
                self.zero_at = max(self.zero_at, cell.zero_at)
        self._is_ticking |= isinstance(event, Ready)
        while alarms and self._cells[alarms[0][1]].wake_at != alarms[0][0]:
            heapq.heappop(alarms)
        self.wake_at = alarms[0][0] if alarms else math.inf
        return grants

    def slots_needed(self, ready: Ready) -> float:
        return self._cell_of(ready.id).slots_needed(ready)

    def due_at(self, id: str) -> float:
        return self._cell_of(id).due_at(id)

    def patience_seconds(self, id: str, quorum_seconds: float, seen: Punctuality) -> float:
        return self._cell_of(id).patience_seconds(id, quorum_seconds, seen)

    def on_commit(self, answers: list[Answered], seen: Punctuality) -> None:
        # What a run has seen is by device, so any cell can note it.
        self._cells[0].on_commit(answers, seen)

    def _cell_of(self, id: str) -> GrantedUploads:
        return self._cells[self._places[id]]
