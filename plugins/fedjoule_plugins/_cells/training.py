"""`ComputeCost` for every cell at once: each has a training time of its own."""

from collections.abc import Callable

import numpy as np

from fedjoule import Scenario
from fedjoule._model import Segments, has_tables, sharing
from fedjoule._types import Bools, Floats, Indices
from fedjoule_plugins._solvers.compute_cost import cubic_joule_seconds2, table_edges

# Stands for a training time without end, and can be multiplied by a price of zero.
_FOR_EVER_SECONDS = 1e100


def first_true(low: Indices, high: Indices, holds: Callable[[Indices, Bools], Bools]) -> Indices:
    """Bisect many ranges at once. `high` is the answer where nothing before it holds.

    `holds` gets a place in each range, and which of those still matter.
    """
    first = low
    while (is_open := low < high).any():
        middle = np.where(is_open, (low + high) // 2, first)
        found = holds(middle, is_open)
        low = np.where(is_open & ~found, middle + 1, low)
        high = np.where(is_open & found, middle, high)
    return low


class CellTraining:
    """The knots of all cells stand in one column, each cell's from `first` to just before `end`.

    Methods take and return one value for each cell. With `fixed_cpu`, time saves nothing.
    """

    def __init__(self, scenario: Scenario, *, fixed_cpu: bool = False) -> None:
        cells = sharing(scenario.devices).segments
        self.min_seconds = self.knot_seconds = cells.max(scenario.min_compute_seconds)
        self.cubic = self.linear_watts = self._knot_joules = np.zeros(cells.count)
        self.first: Indices = np.arange(cells.count)
        self.end: Indices = self.first + 1
        if fixed_cpu:
            return
        cubic = cubic_joule_seconds2(scenario)
        if has_tables(scenario.devices):
            cubic[scenario.devices.is_measured] = 0.0
            self._add_tables(scenario)
        self.cubic = cells.sum(cubic)

    def joules(self, seconds: Floats) -> Floats:
        piece = self._piece(seconds)
        saved = self.linear_watts[piece] * (seconds - self.knot_seconds[piece])
        return self._knot_joules[piece] - saved + self.cubic / seconds / seconds

    def price_on(self, piece: Indices, seconds: Floats) -> Floats:
        return self.linear_watts[piece] + 2 * self.cubic / seconds / seconds / seconds

    def price_after(self, seconds: Floats) -> Floats:
        return self.price_on(self._piece(seconds), seconds)

    def seconds_at(self, price_watts: Floats) -> Floats:
        """The shortest time that minimises joules + price × time."""
        knots = self.knot_seconds
        knot = first_true(
            self.first, self.end, lambda at, _: self.price_on(at, knots[at]) <= price_watts
        )
        piece = np.maximum(knot - 1, self.first)
        cubic_watts = price_watts - self.linear_watts[piece]
        with np.errstate(all="ignore"):
            seconds = np.where(cubic_watts > 0, np.cbrt(2 * self.cubic / cubic_watts), np.inf)
        return np.clip(seconds, knots[piece], self.seconds_of(knot))

    def seconds_of(self, knot: Indices) -> Floats:
        """That of a knot, which may be the one past a cell's last."""
        seconds = self.knot_seconds.take(knot, mode="clip")
        return np.where(knot < self.end, seconds, _FOR_EVER_SECONDS)

    def _piece(self, seconds: Floats) -> Indices:
        if len(self.knot_seconds) == len(self.first):
            return self.first
        after = first_true(self.first, self.end, lambda at, _: self.knot_seconds[at] > seconds)
        return np.maximum(after - 1, self.first)

    def _add_tables(self, scenario: Scenario) -> None:
        count, edges = len(self.first), table_edges(scenario)
        cell_of = sharing(scenario.devices).group[scenario.devices.is_measured]
        in_reach = edges.exists & (edges.end_seconds > self.min_seconds[cell_of, None])
        cell = np.append(self.first, cell_of.repeat(in_reach.sum(axis=1)))
        seconds = np.append(self.min_seconds, edges.end_seconds[in_reach])
        rise = np.append(np.zeros(count), edges.rise_watts[in_reach])
        # Backwards, from the last cell's longest time on, so that running sums are suffix sums.
        order = seconds.argsort()
        order = order[cell[order].astype(np.min_scalar_type(count)).argsort(kind="stable")][::-1]
        cell, seconds = cell[order], seconds[order]
        is_new = np.append(True, (cell[1:] != cell[:-1]) | (seconds[1:] != seconds[:-1]))
        rise = np.add.reduceat(rise[order], np.flatnonzero(is_new))
        cell, seconds = cell[is_new], seconds[is_new]
        sizes = np.bincount(cell)
        backwards = Segments(sizes[::-1])
        rise = np.roll(rise, 1)
        rise[backwards.starts] = 0.0
        prices = backwards.running(np.add, rise)
        joules = backwards.running(np.add, prices * (np.roll(seconds, 1) - seconds))
        joules += np.bincount(cell_of, edges.least_joules, count)[cell]
        self.knot_seconds, self.linear_watts = seconds[::-1].copy(), prices[::-1].copy()
        self._knot_joules, self.end = joules[::-1].copy(), sizes.cumsum()
        self.first = self.end - sizes
