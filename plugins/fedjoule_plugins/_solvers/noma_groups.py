"""Which devices NOMA's power caps hold down, for a given upload time.

Devices are ranked from the dearest signal to the cheapest. Greedy gives ranks 0 to j together the
largest value of expm1(y(G)) − cap(G without them), over the groups G that contain them, where y
is the sum of the rates. That function is supermodular, so the best group only grows with j
(Topkis), and it takes the others in rising order of cap over rate. So each device has an *entry*:
the first j whose group holds it. One that enters before its own rank sends at its cap.

Entries are found by bisection, a bit at a time for all devices at once: O(K log K).
"""

from typing import NamedTuple

import numpy as np

from fedjoule._types import Bools, Floats, Indices

# Work on more devices than this is cut in two, so that it stays in the processor's cache.
_CACHED_DEVICES = 12_000


class Candidates(NamedTuple):
    """Devices that may be at their caps, in rising order of `cap_per_nat`."""

    rank: Indices
    nats: Floats
    cap: Floats
    cap_per_nat: Floats

    def take(self, rows: Indices | slice) -> "Candidates":
        return Candidates(self.rank[rows], self.nats[rows], self.cap[rows], self.cap_per_nat[rows])


class _Search(NamedTuple):
    """Candidates whose entries lie from `earliest` to just under `earliest + span`."""

    candidates: Candidates
    earliest: Indices
    span: int
    # Everything that enters before rank `origin` sends `nats_before`.
    origin: int
    nats_before: float


def find_entries(nats: Floats, devices: Candidates, seconds: float) -> Indices:
    """Each device's entry. Both that and `nats` go by rank; `devices` is the whole fleet."""
    entries = np.arange(len(nats))
    # No group is larger than the fleet, so a cap above this is never reached.
    top = np.exp(nats.sum() / seconds) / seconds
    candidates = devices.take(slice(devices.cap_per_nat.searchsorted(top)))
    free_nats = nats.copy()
    free_nats[candidates.rank] = 0.0
    span = 1 << (len(nats) - 1).bit_length()
    pending = [_Search(candidates, np.zeros_like(candidates.rank), span, 0, 0.0)]
    while pending:
        search = pending.pop()
        if search.span == 1:
            entries[search.candidates.rank] = search.earliest
        elif len(search.earliest):
            pending += _cut_to_fit(_halve(search, free_nats, seconds), free_nats)
    return entries


def _halve(search: _Search, free_nats: Floats, seconds: float) -> _Search:
    """Halve every range. Devices found to enter at their own rank move to `free_nats`."""
    candidates, half = search.candidates, search.span // 2
    second_half = search.earliest + half
    optional = candidates.rank >= second_half
    later = _outside_best_groups(search, optional, free_nats, seconds)
    earliest = search.earliest + later * half
    freed = later & ~optional
    if freed.any():
        rows = freed.nonzero()[0]
        free_nats[candidates.rank[rows]] = candidates.nats[rows]
        rows = (~freed).nonzero()[0]
        candidates, earliest = candidates.take(rows), earliest[rows]
    return _Search(candidates, earliest, half, search.origin, search.nats_before)


def _outside_best_groups(
    search: _Search, optional: Bools, free_nats: Floats, seconds: float
) -> Bools:
    """Whose cap is too high to be taken into the best group at the middle of its range.

    Candidates with one range lie side by side, in a run. The middle group must hold earlier runs
    and those not `optional`, and adds the best prefix of the rest of its own run.
    """
    candidates, earliest = search.candidates, search.earliest
    changes = np.ones(len(earliest) + 1, dtype=bool)
    np.not_equal(earliest[1:], earliest[:-1], out=changes[1:-1])
    edges = changes.nonzero()[0]
    starts = edges[:-1]
    lengths = edges[1:] - starts

    middles = earliest[starts] + (search.span // 2 - 1 - search.origin)
    free = free_nats[search.origin : search.origin + middles[-1] + 1].cumsum()
    optional_nats = candidates.nats * optional
    required_nats = np.add.reduceat(candidates.nats - optional_nats, starts).cumsum()
    required_nats += free.take(middles, mode="clip") + search.nats_before

    # Sums run on from earlier runs. Their nats belong in the group; their caps shift a whole run's
    # values alike, and are no larger than its own signal, so they cost no precision.
    nats_so_far, caps_so_far = _sums_from_zero(optional_nats, candidates.cap * optional)
    rate = (nats_so_far[1:] + required_nats.repeat(lengths)) / seconds
    value = np.expm1(rate) - caps_so_far[1:]
    best_value = np.maximum.reduceat(value, starts)
    best_rate = np.maximum.reduceat(rate * (value == best_value.repeat(lengths)), starts)
    bare_rate = (nats_so_far[starts] + required_nats) / seconds
    bare_is_best = np.expm1(bare_rate) - caps_so_far[starts] >= best_value
    threshold = np.exp(np.where(bare_is_best, bare_rate, best_rate)) / seconds
    outside: Bools = candidates.cap_per_nat > threshold.repeat(lengths)
    return outside


def _sums_from_zero(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """Two running sums for the time of one, as the parts of complex numbers."""
    sums = np.empty(len(first) + 1, dtype=np.complex128)
    sums[0], sums.real[1:], sums.imag[1:] = 0.0, first, second
    sums.cumsum(out=sums)
    return sums.real, sums.imag


def _cut_to_fit(search: _Search, free_nats: Floats) -> list[_Search]:
    """Cut a large search between two ranges. The parts do not depend on each other."""
    candidates, earliest, span, origin, nats_before = search
    if len(earliest) <= _CACHED_DEVICES or earliest[0] == earliest[-1]:
        return [search]
    cut = int(earliest.searchsorted(max(earliest[len(earliest) // 2], earliest[0] + 1)))
    rank = int(earliest[cut])
    nats_between = float(free_nats[origin:rank].sum() + candidates.nats[:cut].sum())
    return [
        _Search(candidates.take(slice(cut)), earliest[:cut], span, origin, nats_before),
        _Search(
            candidates.take(slice(cut, None)),
            earliest[cut:],
            span,
            rank,
            nats_before + nats_between,
        ),
    ]
