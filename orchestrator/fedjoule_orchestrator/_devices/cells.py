"""The cells of one run: where its devices really are, and which other runs are there too."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Literal, Protocol

from fedjoule import Fleet
from fedjoule._rounds import CellIdentity
from fedjoule._text import named
from fedjoule_orchestrator._devices.registry import Registry
from fedjoule_proto._wire import access_point_of

_ADVICE = "The scenario holds. Correct it, or run `fedjoule probe` again"
_LOOK_AGAIN_SECONDS = 0.1


class _Recorder(Protocol):
    run_id: str

    def tell(self, text: str) -> None: ...

    def record(self, kind: Literal["warning"], text: str) -> None: ...


class RunCells:
    """The scenario puts each device in a cell. Its agent only says which access point that is."""

    def __init__(self, devices: Fleet, registry: Registry, recorder: _Recorder) -> None:
        self.airtime = registry.airtime.join(recorder.run_id)
        self._registry, self._recorder = registry, recorder
        self._cells = {id: devices.cell_of(row) for row, id in enumerate(devices.ids)}
        # Of the devices that are here. It is "" for one that names none.
        self._access_points: dict[str, str] | None = None
        self._neighbours: set[tuple[str, str]] = set()

    def follow(self) -> None:
        """Catch up with devices that have come, gone or roamed, and with runs that have begun."""
        here = self._registry.connected
        points = {id: access_point_of(here[id].link) for id in self._cells if id in here}
        if points != self._access_points:
            self._access_points = points
            cells = self._identities(points)
            self.airtime.locate(cells)
            for text in self._collisions(cells, points):
                self._recorder.record("warning", f"{text}. {_ADVICE}")
        known, self._neighbours = self._neighbours, self.airtime.neighbours
        for cell, run_id in sorted(self._neighbours - known):
            channel = f"the channel of the cell {cell!r}" if cell else "this run's channel"
            self._recorder.tell(f"run {run_id} shares {channel}, so their uploads take turns")

    def tell_of_unused_wires(self) -> None:
        here = self._registry.connected
        on_air = (id for id, cell in self._cells.items() if cell is not None and id in here)
        if wired := [id for id in on_air if here[id].link.wired]:
            self._recorder.tell(
                f"{named(wired)}: the link is wired, but it is planned and paced as the scenario's "
                'radio. For its full speed, give it link = "wired" and a max_rate'
            )

    async def await_long_grants(self) -> None:
        """A grant cannot be taken back, and one that predates this run made no allowance for it."""
        fit_at = self.airtime.fit_to_start_at
        if (seconds := fit_at - time.monotonic()) > 1:
            self._recorder.tell(f"waiting {seconds:.0f} s for an upload of another run to end")
        while (seconds := min(fit_at, self.airtime.fit_to_start_at) - time.monotonic()) > 0:
            await asyncio.sleep(min(seconds, _LOOK_AGAIN_SECONDS))

    def _identities(self, points: dict[str, str]) -> list[CellIdentity]:
        """A cell of which no device is here could be anywhere."""
        known: dict[str, set[str]] = {c: set() for c in self._cells.values() if c is not None}
        for id, point in points.items():
            if (cell := self._cells[id]) is not None:
                known[cell].add(point)
        return [
            CellIdentity(name, frozenset(each - {""}), is_located=bool(each) and "" not in each)
            for name, each in known.items()
        ]

    def _collisions(self, cells: list[CellIdentity], points: dict[str, str]) -> Iterator[str]:
        if on_air := [id for id, point in points.items() if point and self._cells[id] is None]:
            yield f"{named(on_air)}: the link is a radio, but the scenario gives it no slot"
        names_by_point = defaultdict(list)
        for cell in cells:
            for point in cell.access_points:
                names_by_point[point].append(_describe(cell.name))
        for point, names in sorted(names_by_point.items()):
            if len(names) > 1:
                yield f"{' and '.join(names)} share the access point {point}, so uploads collide"


def _describe(cell: str) -> str:
    return f"the cell {cell!r}" if cell else "the cell of [channel]"
