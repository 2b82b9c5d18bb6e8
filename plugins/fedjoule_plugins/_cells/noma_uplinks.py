"""The cheapest NOMA signals of many cells, a row of a matrix for each.

`_solvers.noma_uplink`, `noma_groups` and `noma_floors` explain the methods, for one cell.
"""

from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fedjoule._model import Table, blocks, order_in_rows
from fedjoule._types import Floats, Indices


class Limits(IntEnum):
    """The limits on power that a cell's cost heeds. Each takes far more work than the last."""

    NONE = 0
    CAPS = 1
    FLOORS = 2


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

    def __init__(self, table: Table, senders: Senders) -> None:
        self.table, self._senders = table, senders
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
        else:
            signals, rate = self.signals(limits, rows, seconds)
            watts, signal = _row_dots(self._watts[rows], signals), np.expm1(rate)
        signal += 1
        signal *= rate
        return watts, _row_dots(group_watts, signal)

    def signals(
        self, limits: Limits, rows: Indices | slice, seconds: Floats
    ) -> tuple[Floats, Floats]:
        """Each rank's signal, and the rate of the group that binds it."""
        rates = self._nats[rows] / seconds[:, None]
        if limits == Limits.FLOORS:
            return _with_floors(rates, self._floor[rows], self._cap[rows])
        if limits == Limits.NONE:
            return _signal_steps(rates)
        ranks, cap = self._by_cap_per_nat[rows], self._cap[rows]
        entries = _find_entries(rates, cap, ranks)
        held = cap * (entries < np.arange(entries.shape[1]))
        signals, so_far = _signal_steps(_sums_by_rank(entries, rates))
        return signals - _sums_by_rank(entries, held) + held, so_far

    def scatter(self, ranked: Floats, column: Floats) -> None:
        """Put a matrix in rank order into a column by device."""
        matrix = np.empty(ranked.shape)
        matrix.put(self._order, ranked)
        self.table.scatter(matrix, column)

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
    cap_per_rate = np.divide(cap, rates, out=np.full(cap.shape, np.inf), where=rates > 0).ravel()
    # As the parts of complex numbers, two columns are summed for the time of one.
    pairs = rates + 1j * cap
    earliest, half = np.zeros_like(ranks), 1 << (width - 1).bit_length()
    while half := half // 2:
        second_half = earliest + half
        # Devices with one range lie side by side, in a run, whose middle group is sought.
        is_first = np.ones(ranks.shape, dtype=bool)
        np.not_equal(earliest[:, 1:], earliest[:, :-1], out=is_first[:, 1:])
        runs = np.flatnonzero(is_first)
        lengths, place_in_row = np.diff(runs, append=ranks.size), runs % width
        middles = runs - place_in_row + np.minimum(second_half.take(runs), width) - 1
        # That group must hold the ranks up to its own, and earlier runs.
        required = _sums_by_rank(np.minimum(ranks, second_half), rates).cumsum(axis=1).take(middles)
        optional = (pairs * (ranks >= second_half)).cumsum(axis=1).ravel()
        before = optional[runs - 1] * (place_in_row > 0)
        rate = optional.real + (required - before.real).repeat(lengths)
        value = np.expm1(rate) - optional.imag
        best_value = np.maximum.reduceat(value, runs)
        best_rate = np.maximum.reduceat(rate * (value == best_value.repeat(lengths)), runs)
        bare_is_best = np.expm1(required) - before.imag >= best_value
        threshold = np.exp(np.where(bare_is_best, required, best_rate))
        earliest += half * (cap_per_rate > threshold.repeat(lengths)).reshape(ranks.shape)
    entries = np.empty_like(ranks)
    entries.put(places, np.minimum(earliest, ranks))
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
