"""How runs that are in one cell share it. It does no I/O, and is told the time.

1. One run at a time has the cell, for a slot, a batch, its bands or its downloads.
2. Of the runs that want it, the one whose round is due first goes first.
3. A run speeds its uploads up until they take no longer than the others can wait.

So a round waits for about one round's airtime of each other run, and its plan allows for that.
"""

import math
from itertools import count
from typing import NamedTuple

from fedjoule._control.round_plan import rows_by_cell
from fedjoule._plans.plan import Plan
from fedjoule._rounds.cell_demand import CellDemand


class CellIdentity(NamedTuple):
    """What tells whether the cells of two scenarios are one."""

    # "" for the cell of `[channel]`.
    name: str
    access_points: frozenset[str] = frozenset()
    # Every device in it has named its access point.
    is_located: bool = False

    def is_same(self, other: "CellIdentity") -> bool:
        """In doubt they are, since a needless wait does less harm than a collision."""
        if not self.access_points.isdisjoint(other.access_points):
            return True
        return self.name == other.name and bool(
            self.name or not (self.is_located and other.is_located)
        )


class Airtime:
    """The cells of all the runs of one orchestrator."""

    def __init__(self) -> None:
        self.seats: list[Seat] = []
        # Rises when a seat comes, goes or moves, so that each looks for its neighbours anew.
        self.revision = 0
        self.tickets = count()

    def join(self, run_id: str) -> "RunAirtime":
        return RunAirtime(self, run_id)


class RunAirtime:
    """One run's seats, by the names that its scenario gives the cells."""

    def __init__(self, airtime: Airtime, run_id: str) -> None:
        self._airtime, self._run_id = airtime, run_id
        self.seats: dict[str, Seat] = {}

    def locate(self, cells: list[CellIdentity]) -> None:
        """Take a seat in each of these, or follow its devices to other access points."""
        for cell in cells:
            if (seat := self.seats.get(cell.name)) is None:
                self.seats[cell.name] = Seat(self._airtime, self._run_id, cell)
                self._airtime.seats.append(self.seats[cell.name])
            elif seat.cell == cell:
                continue
            self.seats[cell.name].cell = cell
            self._airtime.revision += 1

    def announce(self, plan: Plan, spare_seconds: float) -> None:
        """What each round does from now on, and how long it can wait."""
        rows = rows_by_cell(plan)
        for name, seat in self.seats.items():
            seat.demand = CellDemand(plan, rows[name]) if name in rows else None
            seat.spare_seconds = max(spare_seconds, 0.0)

    @property
    def neighbours(self) -> set[tuple[str, str]]:
        """Each of its cells that another run is in, with that run's id."""
        return {(name, n.run_id) for name, seat in self.seats.items() for n in seat.neighbours}

    @property
    def longest_wait_seconds(self) -> float:
        """For a round. Its cells wait side by side."""
        return max((seat.longest_wait_seconds for seat in self.seats.values()), default=0.0)

    @property
    def fit_to_start_at(self) -> float:
        """From then on, no grant that was given before this run came outlasts its patience."""
        ends = (seat.taken_until - seat.spare_seconds for seat in self.seats.values())
        return max(ends, default=-math.inf)

    def leave(self) -> None:
        """All that it held or waited for is free."""
        airtime = self._airtime
        airtime.seats = [seat for seat in airtime.seats if seat not in self.seats.values()]
        airtime.revision += 1
        self.seats = {}


class Seat:
    """One run in one cell."""

    def __init__(self, airtime: Airtime, run_id: str, cell: CellIdentity) -> None:
        self.run_id, self.cell = run_id, cell
        self.bookings: set[Booking] = set()
        # None while the run's plan has nobody in this cell.
        self.demand: CellDemand | None = None
        self.spare_seconds = math.inf
        self._airtime, self._revision = airtime, -1
        self._neighbours: list[Seat] = []

    @property
    def neighbours(self) -> list["Seat"]:
        if self._revision != self._airtime.revision:
            self._revision = self._airtime.revision
            others = (seat for seat in self._airtime.seats if seat.run_id != self.run_id)
            self._neighbours = [seat for seat in others if seat.cell.is_same(self.cell)]
        return self._neighbours

    @property
    def taken_until(self) -> float:
        """By other runs."""
        ends = (booking.held_until for seat in self.neighbours for booking in seat.bookings)
        return max(ends, default=-math.inf)

    @property
    def haste(self) -> float:
        """How many times as fast as planned its uploads should go, as far as their power allows."""
        allowed = (n.spare_seconds / len(n.neighbours) for n in self.neighbours if n.demand)
        allowed_seconds = min(allowed, default=math.inf)
        if self.demand is None or allowed_seconds == math.inf:
            return 1.0
        return self.demand.haste_to_fit(allowed_seconds)

    @property
    def airtime_seconds(self) -> float:
        return self.demand.airtime_seconds(self.haste) if self.demand else 0.0

    @property
    def longest_wait_seconds(self) -> float:
        """A run with short rounds gets several turns during this one's uploads."""
        return sum(
            seat.airtime_seconds * max(self.airtime_seconds / seat.demand.round_seconds, 1.0)
            for seat in self.neighbours
            if seat.demand
        )

    def book(self) -> "Booking":
        self.bookings.add(booking := Booking(self, next(self._airtime.tickets)))
        return booking


class Booking:
    """What one round, pushed task or set of downloads holds of a cell, and what it waits for.

    Its methods take and give times that count from `zero_at`, as a round's clock does.
    """

    def __init__(self, seat: Seat, ticket: int) -> None:
        self.zero_at, self.due_at, self.held_until = 0.0, math.inf, -math.inf
        self.waited_seconds = 0.0
        self._seat, self._ticket = seat, ticket
        self._wanted_at = self._kept_waiting_since = math.inf

    @property
    def haste(self) -> float:
        return self._seat.haste

    @property
    def is_kept_waiting(self) -> bool:
        return self._kept_waiting_since < math.inf

    def earliest_start(self, wanted_seconds: float) -> float:
        """Queue for a start at that time. Infinite while it is another run's turn."""
        self._wanted_at = self.zero_at + wanted_seconds
        if not (neighbours := self._seat.neighbours):
            return wanted_seconds
        free_at = max(self._wanted_at, self._seat.taken_until)
        place = self.due_at, self._ticket
        if any(
            other._wanted_at <= free_at and (other.due_at, other._ticket) < place
            for seat in neighbours
            for other in seat.bookings
        ):
            free_at = math.inf
        if free_at == self._wanted_at:
            return wanted_seconds
        self._kept_waiting_since = min(self._kept_waiting_since, self._wanted_at)
        return free_at - self.zero_at

    def begin_at(self, start_seconds: float) -> None:
        """It has got its turn."""
        self.waited_seconds += max(self.zero_at + start_seconds - self._kept_waiting_since, 0.0)
        self.leave_queue()

    def hold_until(self, seconds: float) -> None:
        self.held_until = self.zero_at + seconds

    def leave_queue(self) -> None:
        self._wanted_at = self._kept_waiting_since = math.inf

    def cancel(self) -> None:
        self._seat.bookings.discard(self)
