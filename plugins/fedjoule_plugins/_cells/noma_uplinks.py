"""The cheapest NOMA signals of many cells, a row of a matrix for each.

`_solvers.noma_uplink`, `noma_groups` and `noma_floors` explain the methods, for one cell.
"""

from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fedjoule._model import Table, blocks, order_in_rows
from fedjoule._types import Floats, Indices
from fedjoule_plugins._cells.noma_groups import Groups, KnownGroups, signal_for


class Limits(IntEnum):
    """The limits on power that a cell's cost heeds. Each takes far more work than the last."""

    NONE = 0
    # Only the groups that are known so far, which gives a lower bound on the cost with caps.
    KNOWN_GROUPS = 1
    CAPS = 2
    FLOORS = 3


class Senders(NamedTuple):
    """Columns by device. A signal is a received signal-to-noise ratio."""

    watts_per_signal: Floats
    nats: Floats
    cap: Floats
    floor: Floats


class Uplinks:
    """The cells of one table, each ranked from its dearest signal to its cheapest.

    Padding comes last, and sends and costs nothing. Methods take rows of the table.
    """

    def __init__(self, table: Table, senders: Senders, shortest_seconds: Floats) -> None:
        self.table, self._senders = table, senders
        self._shortest_seconds = shortest_seconds[table.segments]
        watts = table.gather(senders.watts_per_signal, 0.0)
        self._order = order_in_rows(-watts)
        self._watts, self._nats = watts.take(self._order), self._ranked(senders.nats)
        self._nats_so_far = self._nats.cumsum(axis=1)
        # The multiplier of each group: how much dearer its last rank is than the next.
        self._group_watts = self._watts.copy()
        self._group_watts[:, :-1] -= self._watts[:, 1:]

    def cost(self, limits: Limits, rows: Indices | slice, seconds: Floats) -> tuple[Floats, Floats]:
        """What the amplifiers draw, and minus its derivative in the logarithm of the time."""
        group_watts = self._group_watts[rows]
        if limits == Limits.NONE:
            rate = self._nats_so_far[rows] / seconds[:, None]
            signal = np.expm1(rate)
            watts = _row_dots(group_watts, signal)
        elif limits == Limits.KNOWN_GROUPS:
            needed, signal, rate = self._known.tightest(rows, seconds)
            watts = _row_dots(group_watts, needed)
        else:
            signals, rate = self.signals(limits, rows, seconds)
            watts, signal = _row_dots(self._watts[rows], signals), np.expm1(rate)
        signal += 1
        signal *= rate
        return watts, _row_dots(group_watts, signal)

    def signals(
        self, limits: Limits, rows: Indices | slice, seconds: Floats
    ) -> tuple[Floats, Floats]:
        """Each rank's signal, and the rate of the group that binds it.

        For `KNOWN_GROUPS` they heed all caps, and the groups that bind become known.
        """
        rates = self._nats[rows] / seconds[:, None]
        if limits == Limits.FLOORS:
            return _with_floors(rates, self._floor[rows], self._cap[rows])
        if limits == Limits.NONE:
            return _signal_steps(rates)
        ranks, cap = self._by_cap_per_nat[rows], self._cap[rows]
        entries = _find_entries(rates, cap, ranks)
        if limits == Limits.KNOWN_GROUPS:
            self._known.add(rows, seconds, _groups_of(entries, self._nats[rows], cap))
        held = cap * (entries < np.arange(entries.shape[1]))
        signals, so_far = _signal_steps(_sums_by_rank(entries, rates))
        return signals - _sums_by_rank(entries, held) + held, so_far

    def scatter(self, ranked: Floats, column: Floats) -> None:
        """Put a matrix in rank order into a column by device."""
        matrix = np.empty(ranked.shape)
        matrix.put(self._order, ranked)
        self.table.scatter(matrix, column)

    @cached_property
    def _known(self) -> KnownGroups:
        """At first, those with the devices whose caps set the shortest upload, and with none."""
        places = self._by_cap_per_nat + _row_starts(self._nats)
        rate = self._nats.take(places).cumsum(axis=1) / self._shortest_seconds[:, None]
        lacking = np.expm1(rate) - self._cap.take(places).cumsum(axis=1)
        is_outside = np.arange(places.shape[1]) > lacking.argmax(axis=1)[:, None]
        entries = np.empty_like(places)
        entries.put(places, self._by_cap_per_nat * is_outside)
        first = _groups_of(entries, self._nats, self._cap)
        return KnownGroups(first, Groups(self._nats_so_far, np.zeros(places.shape)))

    def _ranked(self, column: Floats) -> Floats:
        return self.table.gather(column, 0.0).take(self._order)

    @cached_property
    def _cap(self) -> Floats:
        return self._ranked(self._senders.cap)

    @cached_property
    def _floor(self) -> Floats:
        return self._ranked(self._senders.floor)

    @cached_property
    def _by_cap_per_nat(self) -> Indices:
        with np.errstate(invalid="ignore"):
            return (self._cap / self._nats).argsort(axis=1)


def _row_dots(first: Floats, second: Floats) -> Floats:
    dots: Floats = np.einsum("ij,ij->i", first, second)
    return dots


def _row_starts(matrix: Floats | Indices) -> Indices:
    return np.arange(0, matrix.size, matrix.shape[1])[:, None]


def _sums_by_rank(ranks: Indices, values: Floats) -> Floats:
    places = (ranks + _row_starts(ranks)).ravel()
    sums = np.bincount(places, values.ravel(), values.size).astype(np.float64, copy=False)
    return sums.reshape(values.shape)


def _groups_of(entries: Indices, nats: Floats, cap: Floats) -> Groups:
    held = cap * (entries < np.arange(entries.shape[1]))
    # A difference of large sums may round down, and a group must not ask for too much.
    steps = _sums_by_rank(entries, held) * (1 + 1e-13) - held
    return Groups(_sums_by_rank(entries, nats).cumsum(axis=1), steps.cumsum(axis=1))


def _signal_steps(rates: Floats) -> tuple[Floats, Floats]:
    """As products, which keep a small step's precision."""
    so_far, steps = rates.cumsum(axis=1), np.expm1(rates)
    steps[:, 1:] *= np.exp(so_far[:, :-1])
    return steps, so_far


def _find_entries(rates: Floats, cap: Floats, ranks: Indices) -> Indices:
    """Each rank's entry, by bisection. `ranks` are in rising order of cap over rate."""
    width, starts = ranks.shape[1], _row_starts(ranks)
    places = ranks + starts
    rates, cap = rates.take(places), cap.take(places)
    with np.errstate(all="ignore"):
        # A group takes in a device once its rate has reached this.
        entry_rate = np.log(np.where(rates > 0, cap / rates, np.inf)).ravel()
    # As the parts of complex numbers, two columns are summed for the time of one.
    pairs, optional = rates + 1j * cap, np.empty(ranks.shape, dtype=np.complex128)
    sums, row_start = optional.ravel(), starts.repeat(width)
    # Ranks and entries are counted through the whole matrix.
    earliest, half = row_start.copy(), 1 << (width - 1).bit_length()
    flat_ranks, is_edge = places.ravel(), np.ones(ranks.size + 1, dtype=bool)
    while half := half // 2:
        second_half = earliest + half
        # Devices with one range lie side by side, in a run, whose middle group is sought.
        np.not_equal(earliest[1:], earliest[:-1], out=is_edge[1:-1])
        is_edge[::width] = True
        edges = is_edge.nonzero()[0]
        runs = edges[:-1]
        lengths, run_row = edges[1:] - runs, row_start.take(runs)
        middles = np.minimum(second_half.take(runs), run_row + width) - 1
        # That group must hold the ranks up to its own, and earlier runs.
        required = np.bincount(np.minimum(flat_ranks, second_half), rates.ravel(), ranks.size)
        required = required.reshape(ranks.shape).cumsum(axis=1).take(middles)
        np.multiply(pairs.ravel(), flat_ranks >= second_half, out=sums)
        optional.cumsum(axis=1, out=optional)
        before = sums.take(runs - 1) * (runs > run_row)
        rate = sums.real + (required - before.real).repeat(lengths)
        value = signal_for(rate, float(required.min())) - sums.imag
        best_value = np.maximum.reduceat(value, runs)
        best_rate = np.maximum.reduceat(rate * (value == best_value.repeat(lengths)), runs)
        np.putmask(best_rate, np.expm1(required) - before.imag >= best_value, required)
        earliest += half * (entry_rate > best_rate.repeat(lengths))
    entries = np.empty_like(ranks)
    entries.put(places, np.minimum(earliest, flat_ranks) - row_start)
    return entries


def _with_floors(rates: Floats, floor: Floats, cap: Floats) -> tuple[Floats, Floats]:
    count, width = rates.shape
    lacking, group_rate = np.empty((2, count, width))
    for cells in blocks(count, width * width):
        # Row j of a cell's matrix holds the first j + 1 at their floors.
        held = np.where(np.tri(width, dtype=bool), floor[cells, None], cap[cells, None])
        held, rate = held.reshape(-1, width), rates[cells].repeat(width, axis=0)
        with np.errstate(invalid="ignore"):
            order = order_in_rows(held / rate)
        rate = rate.take(order).cumsum(axis=1)
        short = np.expm1(rate) - held.take(order).cumsum(axis=1)
        most = short.argmax(axis=1) + _row_starts(short)[:, 0]
        lacking[cells] = short.take(most).clip(min=0).reshape(-1, width)
        group_rate[cells] = rate.take(most).reshape(-1, width)
    # A difference of large sums may round down, and a weak signal must not come out short.
    signals = floor + np.diff(lacking, axis=1, prepend=0.0) + 1e-14 * lacking
    return signals, group_rate * (lacking > 0)
