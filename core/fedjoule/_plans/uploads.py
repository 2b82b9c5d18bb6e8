"""The bands, powers, lengths and starts of a round's uploads, from what a policy has decided."""

from dataclasses import replace

import numpy as np

from fedjoule._errors import PolicyError
from fedjoule._fleet.devices import sharing
from fedjoule._fleet.sharing import Sharing
from fedjoule._model.columns import largest
from fedjoule._model.noma import nats_per_hertz, shortest_upload_seconds, shortest_uploads_by_group
from fedjoule._model.radio import has_power_floor, link_rate_bps, power_for_rate_watts
from fedjoule._model.scenario import Scenario
from fedjoule._types import Access, Floats, Indices


def complete_bands(scenario: Scenario, access: Access, band_hertz: Floats | None) -> Floats:
    devices = scenario.devices
    if scenario.is_one_cell:
        if band_hertz is not None:
            return band_hertz
        sharers = len(devices) if access == "fdma" else 1
        return np.full(len(devices), scenario.channel.bandwidth_hertz / sharers)
    if band_hertz is None:
        groups = sharing(devices)
        cell_sizes = groups.segments.sizes[groups.group] if access == "fdma" else 1
        band_hertz = np.asarray(scenario.links.bandwidth_hertz / cell_sizes)
    return np.where(devices.is_wired, 0.0, band_hertz)


def complete_uploads(
    scenario: Scenario,
    access: Access,
    band_hertz: Floats,
    power_watts: Floats | None,
    upload_seconds: Floats | None,
) -> tuple[Floats, Floats]:
    """The powers and the upload times. A wired device has no choice in either."""
    power, seconds = _by_radio(scenario, access, band_hertz, power_watts, upload_seconds)
    if scenario.is_one_cell or not (is_wired := scenario.devices.is_wired).any():
        return power, seconds
    wired_seconds = scenario.devices.update_bits / scenario.devices.max_rate_bps
    return np.where(is_wired, 0.0, power), np.where(is_wired, wired_seconds, seconds)


def upload_starts(
    scenario: Scenario,
    access: Access,
    trained_seconds: Floats,
    upload_seconds: Floats,
    order: Indices | None,
    pipelined: bool,
) -> Floats:
    """The earliest starts that the access scheme allows."""
    groups = None if scenario.is_one_cell else sharing(scenario.devices)
    if access != "tdma":
        if order is not None or pipelined:
            raise PolicyError(f"order and pipelined are for TDMA; {access.upper()} has no turns")
        if access == "fdma":
            return trained_seconds
        if groups:
            return groups.max(trained_seconds)[groups.group]
        return np.full(len(trained_seconds), trained_seconds.max())
    if groups:
        return _turns_in_cells(groups, trained_seconds, upload_seconds, order, pipelined)
    rows = slice(None) if order is None else order
    queue = np.empty(len(upload_seconds))
    queue[0], queue[1:] = 0.0 if pipelined else largest(trained_seconds), upload_seconds[rows][:-1]
    queue.cumsum(out=queue)
    if pipelined:
        # A device that is not ready holds up all those behind it.
        queue += np.maximum.accumulate(trained_seconds[rows] - queue)
    if order is None:
        return queue
    starts = np.empty_like(queue)
    starts[rows] = queue
    return starts


def _turns_in_cells(
    groups: Sharing,
    trained_seconds: Floats,
    upload_seconds: Floats,
    order: Indices | None,
    pipelined: bool,
) -> Floats:
    rows, cells = groups.grouped(order), groups.segments
    trained, queue = trained_seconds[rows], np.empty(len(upload_seconds))
    queue[1:] = upload_seconds[rows][:-1]
    queue[cells.starts] = 0.0 if pipelined else cells.max(trained)
    queue = cells.running(np.add, queue)
    if pipelined:
        queue += cells.running(np.maximum, trained - queue)
    starts = np.empty_like(queue)
    starts[rows] = queue
    return starts


def _by_radio(
    scenario: Scenario,
    access: Access,
    band_hertz: Floats,
    power: Floats | None,
    seconds: Floats | None,
) -> tuple[Floats, Floats]:
    devices, links = scenario.devices, scenario.links
    noise_watts_per_hertz = links.noise_watts / links.bandwidth_hertz
    if seconds is None:
        power = devices.max_power_watts if power is None else power
        if access == "noma":
            at_power = replace(scenario, devices=devices.with_columns(max_power_watts=power))
            if scenario.is_one_cell:
                return power, np.full(len(devices), shortest_upload_seconds(at_power))
            return power, shortest_uploads_by_group(at_power)[sharing(devices).group]
        rate_bps = link_rate_bps(devices, power, band_hertz, band_hertz * noise_watts_per_hertz)
        return power, devices.update_bits / rate_bps
    if power is not None:
        return power, seconds
    rate_bps = devices.update_bits / seconds
    if access == "noma":
        power = _one_order_powers(scenario, rate_bps)
    else:
        noise_watts = band_hertz * noise_watts_per_hertz
        power = power_for_rate_watts(devices, rate_bps, band_hertz, noise_watts)
    if has_power_floor(devices):
        power = np.maximum(power, devices.min_power_watts)
    return power, seconds


def _one_order_powers(scenario: Scenario, rate_bps: Floats) -> Floats:
    """Decode the cheapest link first. That costs least, but pays no heed to power caps."""
    devices = scenario.devices
    last_first = np.argsort(devices.amplifier_efficiency * devices.gain)
    nats = nats_per_hertz(scenario, rate_bps)
    if scenario.is_one_cell:
        so_far = np.empty_like(nats)
        so_far[last_first] = nats[last_first].cumsum()
    else:
        so_far = sharing(devices).running_sum(nats, last_first)
    snr: Floats = np.exp(so_far - nats) * np.expm1(nats)
    return snr * scenario.links.noise_watts / devices.gain
