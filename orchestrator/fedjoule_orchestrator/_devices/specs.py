"""A device as it is planned for: the scenario's entry, overridden by what its agent reports."""

import math
from collections.abc import Sequence
from dataclasses import replace

from fedjoule import Device, OperatingPoint
from fedjoule._inputs import check_device
from fedjoule_proto._wire import specs_from_wire
from fedjoule_proto.v1.agent_pb2 import DeviceSpecs

CUBIC_FIELDS = ("flops_per_sample", "flops_per_cycle", "max_frequency_hertz", "capacitance")
# People round the frequencies that they type.
_SAME_FREQUENCY = 0.01


def reported_device(listed: Device, specs: DeviceSpecs) -> Device:
    """Raises `ValueError` if the result is impossible."""
    values = specs_from_wire(specs)
    # The registry checks the gain, and follows it.
    values.pop("gain", None)
    if "operating_points" not in values and values.keys() >= set(CUBIC_FIELDS):
        values["operating_points"] = ()
    device = replace(listed, **values)
    if device.operating_points and "operating_points" not in values:
        device = _keep_power_above_idle(device, listed.idle_power_watts)
    _check(device)
    table = sorted(set(specs.frequencies_hertz))
    if not all(0 < hertz < math.inf for hertz in table):
        raise ValueError("its frequencies are not all positive")
    points = device.operating_points
    if points and table and not specs.fixed_speed:
        points = _on_table(points, table)
    elif not points and (table or specs.fixed_speed):
        usable = [hertz for hertz in table if hertz <= device.max_frequency_hertz] or table[:1]
        points = tuple(_cubic_point(device, f) for f in usable or [device.max_frequency_hertz])
    if not points:
        return device
    if specs.fixed_speed:
        points = (max(points, key=lambda point: point.samples_per_second),)
    cubic = dict.fromkeys(CUBIC_FIELDS, math.nan)
    return _check(replace(device, operating_points=points, **cubic))  # type: ignore[arg-type]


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
