"""A device as it is planned for: the scenario's entry, overridden by what its agent reports."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from fedjoule import Device, OperatingPoint
from fedjoule._inputs import DEVICE, check_device
from fedjoule._model import KNOBS, NO_RADIO, as_wired, has_knobs, without_knobs
from fedjoule_proto._wire import specs_from_wire
from fedjoule_proto.v1.agent_pb2 import DeviceSpecs, KnobRange, LinkLimits

CUBIC_FIELDS = ("flops_per_sample", "flops_per_cycle", "max_frequency_hertz", "capacitance")
_NOT_CUBIC: dict[str, Any] = dict.fromkeys(CUBIC_FIELDS, math.nan)
# People round the frequencies that they type.
_SAME_FREQUENCY = 0.01
# Each assignment carries its table, so a longer one is cut down to the points that can be of use.
_LONGEST_WHOLE_TABLE = 100
# TCP carries 1,448 bytes in a frame that takes the time of 1,538.
_WIRE_PAYLOAD_SHARE = 0.94
_FASTEST_WIRE_BPS = 1e12


def reported_device(listed: Device, specs: DeviceSpecs) -> Device:
    """Raises `ValueError` if the result is impossible."""
    values = specs_from_wire(specs)
    # The scenario decides the cell and the link. The registry checks the gain, and follows it.
    unused = {"cell", "link", "gain"}
    if "wired" in (listed.link, values.get("link")):
        unused |= NO_RADIO.keys()
    if listed.link == "wired" and not specs.wired and specs.HasField("max_power_watts"):
        # That is its radio's top rate.
        unused.add("max_rate_bps")
    values = {name: value for name, value in values.items() if name not in unused}
    if "operating_points" not in values and values.keys() >= set(CUBIC_FIELDS):
        values["operating_points"] = ()
    floor_watts = max(listed.min_power_watts, values.pop("min_power_watts", 0.0))
    device = replace(listed, **values)
    device = replace(device, min_power_watts=min(floor_watts, device.max_power_watts))
    if device.operating_points and "operating_points" not in values:
        device = _keep_power_above_idle(device, listed.idle_power_watts)
    _check(device)
    table = sorted(set(specs.frequencies_hertz))
    if not all(0 < hertz < math.inf for hertz in table):
        raise ValueError("its frequencies are not all positive")
    points = device.operating_points
    if has_knobs(points):
        points = _within_reach(points, {knob.name: knob for knob in specs.knobs})
        if has_knobs(points):
            return _check(replace(device, operating_points=_unbeaten(points), **_NOT_CUBIC))
    if points and table and not specs.fixed_speed:
        points = _on_table(points, table)
    elif not points and (table or specs.fixed_speed):
        usable = [hertz for hertz in table if hertz <= device.max_frequency_hertz] or table[:1]
        points = tuple(_cubic_point(device, f) for f in usable or [device.max_frequency_hertz])
    if not points:
        return device
    if specs.fixed_speed:
        points = (max(points, key=lambda point: point.samples_per_second),)
    return _check(replace(device, operating_points=points, **_NOT_CUBIC))


def _within_reach(
    points: Sequence[OperatingPoint], knobs: Mapping[str, KnobRange]
) -> tuple[OperatingPoint, ...]:
    """The points that the device can run at, less the knobs that it cannot set."""
    names = [name for name in ("frequency_hertz", *KNOBS) if getattr(points[0], name) is not None]
    if knobs.keys().isdisjoint(names[1:]):
        return without_knobs(points, KNOBS)
    reached = {}
    for point in points:
        values = {n: _nearest(knobs[n], getattr(point, n)) for n in names if n in knobs}
        if None not in values.values():
            point = point._replace(**values)
            reached[point.setting] = point
    if not reached:
        limits = "; ".join(
            f"{name} from {min(knob.values):g} to {max(knob.values):g}"
            for name, knob in knobs.items()
            if name in names and knob.values
        )
        raise ValueError(f"none of its operating points is a setting that it has ({limits})")
    return without_knobs(list(reached.values()), [name for name in names if name not in knobs])


def _nearest(knob: KnobRange, value: float) -> float | None:
    if not knob.values or (knob.is_continuous and knob.values[0] <= value <= knob.values[-1]):
        return value
    nearest = min(knob.values, key=lambda each: abs(each - value))
    return nearest if abs(nearest / value - 1) <= _SAME_FREQUENCY else None


def _unbeaten(points: Sequence[OperatingPoint]) -> tuple[OperatingPoint, ...]:
    """Of a long table, the points that no faster one matches in power."""
    if len(points) <= _LONGEST_WHOLE_TABLE:
        return tuple(points)
    kept: list[OperatingPoint] = []
    for point in sorted(points, key=lambda each: (-each.samples_per_second, each.power_watts)):
        if not kept or point.power_watts < kept[-1].power_watts:
            kept.append(point)
    return tuple(kept)


def within_link(device: Device, link: LinkLimits) -> Device:
    """As its wire allows, or its radio at its present gain. What cannot be is passed over."""
    if device.link == "wired":
        # A bad cable or port negotiates a tenth of the speed.
        is_slower = wire_rate_bps(link) is not None and link.wire_speed_bps < device.max_rate_bps
        return as_wired(device, wire_rate_bps(link)) if is_slower else device
    if link.min_power_watts > device.min_power_watts:
        device = replace(device, min_power_watts=min(link.min_power_watts, device.max_power_watts))
    # What is known of this link outranks what is usual for its kind.
    is_bare = device.max_rate_bps == math.inf and device.link_efficiency == 1
    if is_bare and link.expected_rate_bps >= DEVICE["max_rate"].low:
        device = replace(device, max_rate_bps=link.expected_rate_bps)
    return device


def wire_rate_bps(link: LinkLimits) -> float | None:
    """What a wire of the reported speed carries."""
    rate_bps = _WIRE_PAYLOAD_SHARE * link.wire_speed_bps
    return rate_bps if DEVICE["max_rate"].low <= rate_bps <= _FASTEST_WIRE_BPS else None


def _check(device: Device) -> Device:
    if complaints := check_device(device):
        raise ValueError(complaints[0])
    return device


def _keep_power_above_idle(device: Device, listed_idle_watts: float) -> Device:
    """The scenario's points include the scenario's idle power, not the one that was reported."""
    shift_watts = device.idle_power_watts - listed_idle_watts
    points = (p._replace(power_watts=p.power_watts + shift_watts) for p in device.operating_points)
    return replace(device, operating_points=tuple(points))


def _on_table(
    points: Sequence[OperatingPoint], table: Sequence[float]
) -> tuple[OperatingPoint, ...]:
    existing = {}
    for point in points:
        nearest = min(table, key=lambda hertz: abs(hertz - point.frequency_hertz))
        if abs(nearest / point.frequency_hertz - 1) <= _SAME_FREQUENCY:
            existing[nearest] = point._replace(frequency_hertz=nearest)
    if not existing:
        known = ", ".join(f"{hertz / 1e6:g}" for hertz in table)
        raise ValueError(f"none of its operating points is a frequency of its CPU ({known} MHz)")
    return tuple(existing.values())


def _cubic_point(device: Device, hertz: float) -> OperatingPoint:
    return OperatingPoint(
        frequency_hertz=hertz,
        power_watts=device.idle_power_watts + device.capacitance * hertz * hertz * hertz,
        samples_per_second=hertz * device.flops_per_cycle / device.flops_per_sample,
    )
