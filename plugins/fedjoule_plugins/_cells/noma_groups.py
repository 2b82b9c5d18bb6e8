"""The groups that NOMA's caps were found to bind, in the cells of one table.

Any group must send its data at any upload time, so known groups give a lower bound on the cost.
The best groups only shrink as the time grows. So of all that are known, those of the nearest time
on each side ask for the most.
"""

from typing import NamedTuple

import numpy as np

from fedjoule._types import Floats, Indices

# Each cell keeps the groups of this many upload times, and then replaces its oldest.
_KEPT = 4
# From this rate on, exp − 1 is within 1e-13 of expm1.
_LEAST_RATE_FOR_EXP = 2e-3


def signal_for(rates: Floats, least_rate: float) -> Floats:
    """expm1 of `rates`, in half the time if none is low."""
    if least_rate < _LEAST_RATE_FOR_EXP:
        return np.expm1(rates)
    signals = np.exp(rates)
    signals -= 1
    return signals


class Groups(NamedTuple):
    """A group for each rank, which holds the ranks up to it, and some later ones at their caps.

    The ranks up to it must together send a signal of expm1(`nats` / upload time) − `held`.
    """

    nats: Floats
    held: Floats


class KnownGroups:
    def __init__(self, largest: Groups, smallest: Groups) -> None:
        """These two stand for the shortest and the longest uploads, and are kept for good."""
        count, width = largest.nats.shape
        self._rows, self._added = np.arange(count), np.zeros(count, dtype=np.intp)
        self._seconds = np.full((_KEPT + 2, count), np.nan)
        self._nats, self._held = np.empty((2, (_KEPT + 2) * count, width))
        self._put(self._rows, np.zeros(count), largest)
        self._put(self._rows + count, np.full(count, np.inf), smallest)

    def add(self, rows: Indices | slice, seconds: Floats, groups: Groups) -> None:
        slots = 2 + self._added[rows] % _KEPT
        self._put(slots * len(self._rows) + self._rows[rows], seconds, groups)
        self._added[rows] += 1

    def tightest(self, rows: Indices | slice, seconds: Floats) -> tuple[Floats, Floats, Floats]:
        """For each rank, the most that a group asks of it, and that group's signal and rate."""
        known = self._seconds[:, rows]
        before = np.where(known <= seconds, known, -1.0).argmax(axis=0)
        after = np.where(known > seconds, 1 / known, -1.0).argmax(axis=0)
        places = np.stack((before, after)) * len(self._rows) + self._rows[rows]
        rate = self._nats.take(places, axis=0)
        rate /= seconds[:, None]
        signal = signal_for(rate, float(rate[:, :, 0].min()))
        needed = self._held.take(places, axis=0)
        np.subtract(signal, needed, out=needed)
        is_larger = needed[0] > needed[1]
        for pair in (needed, signal, rate):
            np.copyto(pair[1], pair[0], where=is_larger)
        return needed[1], signal[1], rate[1]

    def _put(self, places: Indices, seconds: Floats, groups: Groups) -> None:
        self._seconds.put(places, seconds)
        self._nats[places], self._held[places] = groups
