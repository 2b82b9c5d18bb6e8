"""The rates that NOMA can carry, found without enumerating groups.

Devices that arrive with signal-to-noise ratios q can send at r nats a second a hertz if
r(G) ≤ ln(1 + q(G)) for every group G. For any λ, r(G) − λ·ln(1 + q(G)) is convex in the two sums,
so the most loaded group is a prefix of the devices sorted by q/r.
"""

import math
from typing import NamedTuple

import numpy as np

from fedjoule._fleet.devices import read_only, sharing
from fedjoule._model.columns import blocks, order_in_rows, remembered, rising_order
from fedjoule._model.noma_decoding import share_orders
from fedjoule._model.radio import LN2
from fedjoule._model.scenario import Scenario
from fedjoule._types import Floats, Indices

_MERGED_FROM = 20_000
_BAND_BITS = 12


class Group(NamedTuple):
    """Some devices, and what they send over what they can carry together: above 1 is too much."""

    rows: Indices
    load: float


def received_snr(scenario: Scenario, power_watts: Floats) -> Floats:
    return power_watts * scenario.devices.gain / scenario.links.noise_watts


def nats_per_hertz(scenario: Scenario, bits: Floats) -> Floats:
    """What the channel must carry, by Shannon's measure, for each link to deliver its bits."""
    return bits / scenario.devices.link_efficiency * (LN2 / scenario.links.bandwidth_hertz)


def worst_group(scenario: Scenario, power_watts: Floats, rate_bps: Floats) -> Group:
    """The group that is loaded most. Top rates are not looked at.

    The load is a ratio of sums over that group alone, so a strong device cannot hide a weak one.
    """
    snr, nats = received_snr(scenario, power_watts), nats_per_hertz(scenario, rate_bps)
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


@remembered
def shortest_upload_seconds(scenario: Scenario) -> float:
    """How long the common upload takes with every device at full power, in the slowest cell."""
    if not scenario.is_one_cell:
        return float(shortest_uploads_by_group(scenario).max())
    devices = scenario.devices
    # The load of sending everything in one second is the number of seconds needed.
    snr = received_snr(scenario, devices.max_power_watts)
    if len(snr) >= _MERGED_FROM and 0 < snr.min() <= snr.max() < math.inf:
        senders = _merge_bystanders(snr, nats_per_hertz(scenario, devices.update_bits))
        channel_seconds = _most_loaded_prefix(*senders).load
    else:
        channel_seconds = worst_group(scenario, devices.max_power_watts, devices.update_bits).load
    return max(channel_seconds, float((devices.update_bits / devices.max_rate_bps).max()))


@remembered
def shortest_uploads_by_group(scenario: Scenario) -> Floats:
    """The same for each group of `sharing`."""
    devices = scenario.devices
    seconds = cell_loads(scenario, devices.max_power_watts, devices.update_bits)
    at_top_rate = sharing(devices).max(devices.update_bits / devices.max_rate_bps)
    return read_only(np.maximum(seconds, at_top_rate))


def cell_loads(scenario: Scenario, power_watts: Floats, rate_bps: Floats) -> Floats:
    """The load of `worst_group` within each group of `sharing`, and zero for a wired device."""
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


def _merge_bystanders(snr: Floats, nats: Floats) -> tuple[Floats, Floats]:
    """Far fewer senders with the same highest load, found without a sort.

    Devices fall into narrow bands of q/r. A band in which no prefix can be the most loaded one
    becomes a single sender.
    """
    band = (snr / nats).view(np.int64)
    band -= band.min()
    band >>= max(int(band.max()).bit_length() - _BAND_BITS, 0)
    band_snr, band_nats = np.asarray([np.bincount(band, snr), np.bincount(band, nats)], float)
    sent, carried = band_nats.cumsum(), np.log1p(band_snr.cumsum())
    # Within a band a prefix sends no more than at its end, and carries no less than at its start.
    contends = sent > (sent / carried).max() * np.append(0.0, carried[:-1])
    kept, merged = contends.take(band), ~contends & (band_snr > 0)
    return np.append(snr[kept], band_snr[merged]), np.append(nats[kept], band_nats[merged])


def _most_loaded_prefix(snr: Floats, nats: Floats) -> Group:
    order = rising_order(snr / nats)
    # As the parts of complex numbers, two columns are fetched and summed for the time of one.
    pairs = np.empty(len(order), dtype=np.complex128)
    pairs.real, pairs.imag = nats, snr
    worst, before = Group(order[:0], math.nan), 0j
    for rows in blocks(len(order)):
        sums = pairs.take(order[rows])
        sums[0] += before
        before = sums.cumsum(out=sums)[-1]
        load = sums.real / np.log1p(sums.imag.copy())
        last = int(load.argmax())
        if not load[last] <= worst.load:
            worst = Group(order[: rows.start + last + 1], float(load[last]))
    return worst
