"""The rates that NOMA can carry, found without enumerating groups.

Devices that arrive with signal-to-noise ratios q can send at r nats a second a hertz if
r(G) ≤ ln(1 + q(G)) for every group G. For any λ, r(G) − λ·ln(1 + q(G)) is convex in the two sums,
so the most loaded group is a prefix of the devices sorted by q/r.
"""

import math
from typing import NamedTuple

import numpy as np

from fedjoule._fleet.devices import read_only, sharing
from fedjoule._model.columns import blocks, extremes, order_in_rows, remembered, rising_order
from fedjoule._model.noma_decoding import share_orders
from fedjoule._model.radio import LN2
from fedjoule._model.scenario import Scenario
from fedjoule._types import Floats, Indices

# Below these sizes a plain sort is quicker than bins.
_COARSE_BINS_FROM = 20_000
_FINE_BINS_FROM = 50_000
_COARSE_BIN_BITS = 12
# No fleet's sum of smaller numbers overflows.
_SUMMABLE = 1e290


class Group(NamedTuple):
    """Some devices, and what they send over what they can carry together: above 1 is too much."""

    rows: Indices
    load: float


def received_snr(scenario: Scenario, power_watts: Floats) -> Floats:
    return power_watts * scenario.devices.gain / scenario.links.noise_watts


def nats_per_hertz(scenario: Scenario, bits: Floats) -> Floats:
    """What the channel must carry, by Shannon's measure, for each link to deliver its bits."""
    return bits / scenario.devices.link_efficiency * (LN2 / scenario.links.bandwidth_hertz)


def overloaded_group(
    scenario: Scenario, power_watts: Floats, rate_bps: Floats, most_load: float
) -> Group | None:
    """The group that is loaded most, if that is above `most_load`. Top rates are not looked at.

    The load is a ratio of sums over that group alone, so a strong device cannot hide a weak one.
    """
    # Sorts and bins read the bits of doubles, and a user's own plan may hold longer floats.
    snr = received_snr(scenario, power_watts).astype(np.float64, copy=False)
    nats = nats_per_hertz(scenario, rate_bps).astype(np.float64, copy=False)
    if len(snr) >= _FINE_BINS_FROM:
        # The best plans fill every prefix, so only narrow bins can be cleared. Twice the bins
        # leave a quarter as much to sort, so their best number grows as the fleet's cube root.
        bin_bits = 10 + len(snr).bit_length() // 3
        if _highest_load(snr, nats, bin_bits, most_load) <= most_load:
            return None
    group = _worst_group(snr, nats)
    return None if group.load <= most_load else group


@remembered
def shortest_upload_seconds(scenario: Scenario) -> float:
    """How long the common upload takes with every device at full power, in the slowest cell."""
    if not scenario.is_one_cell:
        return float(shortest_uploads_by_group(scenario).max())
    devices = scenario.devices
    # The load of sending everything in one second is the number of seconds needed.
    snr = received_snr(scenario, devices.max_power_watts)
    nats = nats_per_hertz(scenario, devices.update_bits)
    if len(snr) >= _COARSE_BINS_FROM:
        channel_seconds = _highest_load(snr, nats, _COARSE_BIN_BITS)
    else:
        channel_seconds = _worst_group(snr, nats).load
    return max(channel_seconds, float((devices.update_bits / devices.max_rate_bps).max()))


@remembered
def shortest_uploads_by_group(scenario: Scenario) -> Floats:
    """The same for each group of `sharing`."""
    devices = scenario.devices
    seconds = cell_loads(scenario, devices.max_power_watts, devices.update_bits)
    at_top_rate = sharing(devices).max(devices.update_bits / devices.max_rate_bps)
    return read_only(np.maximum(seconds, at_top_rate))


def cell_loads(scenario: Scenario, power_watts: Floats, rate_bps: Floats) -> Floats:
    """The highest load within each group of `sharing`, and zero for a wired device."""
    groups = sharing(scenario.devices)
    all_snr = groups.in_groups(received_snr(scenario, power_watts))
    all_nats = groups.in_groups(nats_per_hertz(scenario, rate_bps))
    loads = np.empty(groups.count)
    for table in groups.segments.tables:
        snr, nats = table.gather(all_snr, 0.0), table.gather(all_nats, 0.0)
        with np.errstate(all="ignore"):
            # Padding has no ratio, so it is sorted last, where it changes no sum.
            order = order_in_rows(snr / nats)
            load = nats.take(order).cumsum(axis=1) / np.log1p(snr.take(order).cumsum(axis=1))
        loads[table.segments] = load.max(axis=1)
    loads[len(groups.cell_numbers) :] = 0.0
    return loads


def decoding_shares(
    scenario: Scenario, power_watts: Floats, rate_bps: Floats
) -> list[tuple[float, Indices]]:
    """Shares of the upload time, each with the rows in the order in which they are decoded.

    There are at most as many as devices. If the rates can be carried, each device gets at least
    its own.
    """
    return share_orders(received_snr(scenario, power_watts), nats_per_hertz(scenario, rate_bps))


def _worst_group(snr: Floats, nats: Floats) -> Group:
    if not snr.min() > 0 or not nats.min() > 0:
        silent = np.flatnonzero(~(snr > 0) & (nats > 0))
        if len(silent):
            return Group(silent, math.inf)
        sending = np.flatnonzero(nats > 0)
        if not len(sending):
            return Group(sending, 0.0)
        group = _most_loaded_prefix(snr[sending], nats[sending])
        return Group(sending[group.rows], group.load)
    return _most_loaded_prefix(snr, nats)


def _highest_load(snr: Floats, nats: Floats, bin_bits: int, at_least: float = 0.0) -> float:
    """The load of the worst group, or `at_least` if that is more.

    Devices fall into narrow bins of q/r. They are sorted only from the first bin that may hold a
    higher load to the last. The number of bins changes the time taken, and only rounds the answer
    differently.
    """
    if not all(0 < least <= most < _SUMMABLE for least, most in map(extremes, (snr, nats))):
        return max(_worst_group(snr, nats).load, at_least)
    bins = (snr / nats).view(np.int64)
    lowest = int(bins.min())
    bins -= lowest
    shift = max(int(bins.max()).bit_length() - bin_bits, 0)
    bins >>= shift
    bin_nats = np.bincount(bins, nats)
    sent, snr_so_far = bin_nats.cumsum(), np.bincount(bins, snr).cumsum()
    known = max(float((sent / np.log1p(snr_so_far)).max()), at_least)
    # Within a bin each nat brings at least the bin's lowest q/r. The load along that line is
    # quasi-convex, so it is highest at the bin's start, where it is known, or at its end.
    least_snr = ((np.arange(len(sent)) << shift) + lowest).view(np.float64) * bin_nats
    least_snr[1:] += snr_so_far[:-1]
    undecided = np.flatnonzero((bin_nats > 0) & (sent > known * np.log1p(least_snr)))
    if not len(undecided):
        return known
    first, last = undecided[[0, -1]]
    rows = np.flatnonzero((bins >= first) & (bins <= last))
    before = complex(sent[first - 1], snr_so_far[first - 1]) if first else 0j
    return max(known, _most_loaded_prefix(snr[rows], nats[rows], before).load)


def _most_loaded_prefix(snr: Floats, nats: Floats, before: complex = 0j) -> Group:
    """`before` has the nats and the signal of senders that are in every group."""
    order = rising_order(snr / nats)
    # As the parts of complex numbers, two columns are fetched and summed for the time of one.
    pairs = np.empty(len(order), dtype=np.complex128)
    pairs.real, pairs.imag = nats, snr
    worst = Group(order[:0], math.nan)
    for rows in blocks(len(order)):
        sums = pairs.take(order[rows])
        sums[0] += before
        before = sums.cumsum(out=sums)[-1]
        load = sums.real / np.log1p(sums.imag.copy())
        last = int(load.argmax())
        if not load[last] <= worst.load:
            worst = Group(order[: rows.start + last + 1], float(load[last]))
    return worst
