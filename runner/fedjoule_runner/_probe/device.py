"""One device's entry in a probed scenario, and where each of its values came from.

What an agent reports overrides the file in every run. So a reported value is written as it is,
and measurements go only into the values that are left.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import median
from typing import Any

from fedjoule import Device, Fleet, OperatingPoint
from fedjoule._inputs import DEVICE, POINTS
from fedjoule._model import (
    COLUMNS,
    NO_RADIO,
    Channel,
    highest_frequency_hertz,
    link_rate_bps,
    sending_watts,
    top_speed,
)
from fedjoule._units import format_quantity
from fedjoule_orchestrator._devices import CUBIC_FIELDS, reported_device, wire_rate_bps
from fedjoule_orchestrator._ledger import DeviceRoundRow, EnergyRow
from fedjoule_proto._wire import specs_from_wire
from fedjoule_proto.v1.agent_pb2 import DeviceSpecs
from fedjoule_proto.v1.operator_pb2 import DeviceReport

# A small board. These stand only where nothing is reported or measured.
_BOARD = {
    "samples": 1000.0,
    "update_bits": 1e6,
    "flops_per_sample": 1e6,
    "flops_per_cycle": 1.0,
    "max_frequency_hertz": 1.5e9,
    "idle_power_watts": 2.0,
    "circuit_power_watts": 0.0,
    "amplifier_efficiency": 0.25,
    "link_efficiency": 1.0,
    "switch_seconds": 0.0,
}
_TRAINING_WATTS = 3.0
_RADIO = {"gain": 1e-8, "max_power_watts": 0.1}
# Gigabit Ethernet, for a wire whose speed is not known until it is measured.
_WIRE_BPS = 940e6
_LEAST_COVERAGE = 0.95
# An upload that overruns by less than this says nothing about its link.
_JITTER_SECONDS = 0.015
_WORTH_NOTING = 0.1


class ProbedDevice:
    def __init__(self, report: DeviceReport, cell: str = "") -> None:
        self.id, self._link = report.id, report.link
        self.cell = cell
        self.warnings: list[str] = []
        self.has_meter = report.energy_source == "measured"
        try:
            self._guess(report, report.specs)
            reported_device(self._device, self._specs)
        except ValueError:
            # A run sets these aside too, and says why.
            self._guess(report, DeviceSpecs())

    @property
    def is_wired(self) -> bool:
        return self._device.link == "wired"

    @property
    def needs_idle_power(self) -> bool:
        return self.has_meter and "idle_power_watts" not in self._reported

    @property
    def entry(self) -> Device:
        """For the file. One speed is one operating point, so that no plan counts on another."""
        if not self._specs.fixed_speed:
            return self._device
        device = self._as_planned()
        if POINTS in self._reported:
            return device
        ((hertz, watts, speed),) = device.operating_points
        watts = max(_rounded(watts), device.idle_power_watts)
        return replace(device, operating_points=(OperatingPoint(hertz, watts, _rounded(speed, 5)),))

    @property
    def notes(self) -> dict[str, str]:
        """By the file's key, for each value that the file has."""
        entry, notes = self.entry, dict(self._notes)
        if entry.operating_points and POINTS not in self._reported:
            speed = self._notes["flops_per_sample"].partition(":")[0]
            power, clock = self._notes["capacitance"], self._notes["max_frequency_hertz"]
            notes[POINTS] = f"{speed} speed, {power.partition(':')[0]} power, {clock} frequency"
        names = {
            key.field: name
            for name, key in DEVICE.items()
            if key.field in COLUMNS and math.isfinite(getattr(entry, key.field))
            if not (self.is_wired and key.field in NO_RADIO)
        }
        names |= {"link": "link"} if self.is_wired else {"cell": "cell"} if self.cell else {}
        return {
            name: notes[field]
            for field, name in (names | {POINTS: POINTS}).items()
            if field in notes
        }

    def fit_work(self, examples: float | None, local_steps: int, seconds: float, how: str) -> None:
        """Make the entry predict `seconds` of training. `how` says where that figure is from."""
        if examples is not None:
            self._set("samples", examples, "reported: the app's count of examples")
        planned = Fleet.from_devices([self._as_planned()])
        slowdown = seconds * float(top_speed(planned)[0]) / (local_steps * self._device.samples)
        took = f"{how}: {format_quantity(seconds, 'time', 3)} of training a round"
        device, is_cubic = self._device, not self._device.operating_points
        if is_cubic and "flops_per_sample" not in self._reported:
            self._set("flops_per_sample", device.flops_per_sample * slowdown, took)
        elif is_cubic and "flops_per_cycle" not in self._reported:
            self._set("flops_per_cycle", device.flops_per_cycle / slowdown, took)
        elif "samples" not in self._reported:
            count = "" if examples is None else f"; the app counts {examples:g}"
            samples = max(device.samples * slowdown, 1.0)
            self._set("samples", samples, f"{took}, at the reported speed{count}")
        elif abs(slowdown - 1) > _WORTH_NOTING and how == "measured":
            self._notes["samples"] += f"; training took {slowdown:.2f} times as long as predicted"

    def fit_power(self, energy: Sequence[EnergyRow], warm_rounds: set[int]) -> None:
        read = [
            row
            for row in energy
            if row.source == "measured" and row.joules is not None and row.seconds > 0
            if row.coverage >= _LEAST_COVERAGE and not row.unresolved
        ]
        note = f"measured: the meter covers the {read[0].covers}" if read else ""
        # A short wait still has the tail of the work before it. The longest is the probe's rest.
        rests = sorted((row for row in read if row.phase == "idle"), key=lambda row: row.seconds)
        if (idle_watts := _mean_watts(rests[-1:])) is not None:
            self._set("idle_power_watts", min(idle_watts, _least_watts(self._device)), note)
        if idle_watts is not None or "idle_power_watts" in self._reported:
            self._fit_above_idle([row for row in read if row.round in warm_rounds], note)
        if self._device.operating_points:
            return
        if not self._specs.fixed_speed and "capacitance" not in self._reported:
            self.warnings.append(
                "power at lower clocks is assumed to follow the cubic law, which overstates the "
                "saving. `fedjoule-agent calibrate` measures it, given a meter"
            )
        if self._notes["capacitance"] == "assumed":
            cause = "the meter did not resolve training" if self.has_meter else "there is no meter"
            self.warnings.append(f"{cause}, so {_TRAINING_WATTS:g} W above idle is assumed")

    def fit_link(self, parts: Sequence[DeviceRoundRow], channel: Channel) -> None:
        if self.is_wired:
            self._fit_wire(parts)
            return
        sizes, rates, shares = [], [], []
        ideal = replace(self._device, link_efficiency=1.0, max_rate_bps=math.inf)
        band = channel.bandwidth_hertz, channel.noise_watts
        for part in parts:
            if not (part.update_bits and part.upload_seconds and part.granted_power_watts):
                continue
            link = replace(ideal, gain=part.gain or ideal.gain)
            most_bps = float(link_rate_bps(link, part.granted_power_watts, *band))
            sizes.append(part.update_bits)
            rates.append(min(part.update_bits / part.upload_seconds, most_bps))
            least_seconds = part.update_bits / most_bps
            is_short = part.upload_seconds > least_seconds + _JITTER_SECONDS
            shares.append(least_seconds / part.upload_seconds if is_short else 1.0)
        if not rates:
            return
        self._set("update_bits", max(sizes), "measured", digits=15)
        rate_bps, share = median(rates), median(shares)
        reached = f"uploads reached {format_quantity(rate_bps, 'rate', 3)}"
        if share == 1 and max(sizes) / rate_bps < _JITTER_SECONDS:
            self._set("link_efficiency", 1.0, "assumed: the uploads were too short to time")
        elif "link_efficiency" not in self._reported:
            self._set("link_efficiency", share, f"measured: {reached}")
            # At one power the two limits look alike. Both are set, so no plan asks for too much.
            if share < 1:
                self._set("max_rate_bps", max(rates), "measured: the fastest upload")
        elif share < (1 - _WORTH_NOTING) * self._device.link_efficiency:
            if rate_bps < (1 - _WORTH_NOTING) * self._device.max_rate_bps:
                self._notes["link_efficiency"] += f"; {reached}, {share:.0%} of Shannon's rate"
            self._set("max_rate_bps", max(rates), "measured: the fastest upload")

    def _fit_wire(self, parts: Sequence[DeviceRoundRow]) -> None:
        if not (sizes := [part.update_bits for part in parts if part.update_bits]):
            return
        self._set("update_bits", bits := max(sizes), "measured", digits=15)
        seconds = median([part.upload_seconds for part in parts if part.upload_seconds] or [0.0])
        least_seconds = bits / self._device.max_rate_bps
        # A short upload shows the delays of the two hosts, and not the speed of the wire.
        noise_seconds = _JITTER_SECONDS + _WORTH_NOTING * least_seconds
        if seconds > least_seconds + (noise_seconds if wire_rate_bps(self._link) else 0.0):
            self._set("max_rate_bps", bits / seconds, "measured: the usual upload")

    def assume_update(self, bits: float) -> None:
        self._set("update_bits", bits, "assumed: as the other devices'", digits=15)

    def _guess(self, report: DeviceReport, specs: DeviceSpecs) -> None:
        self._specs, self._reported = specs, specs_from_wire(specs)
        for name in ("gain", "cell", "link", *(NO_RADIO if specs.wired else ())):
            self._reported.pop(name, None)
        if report.HasField("gain"):
            self._reported["gain"] = report.gain
        has_radio = self._link.access_point or self._reported.keys() & _RADIO.keys()
        is_wired = self._link.wired or not has_radio
        values: dict[str, Any] = _BOARD | _RADIO | self._reported | {"cell": self.cell}
        if is_wired:
            values.setdefault("max_rate_bps", wire_rate_bps(self._link) or _WIRE_BPS)
            values |= {**NO_RADIO, "link": "wired", "cell": ""}
            self.cell = ""
        hertz = values["max_frequency_hertz"]
        values.setdefault("capacitance", _TRAINING_WATTS / hertz**3 if 1 < hertz < 1e30 else 0.0)
        if POINTS in values:
            values |= dict.fromkeys(CUBIC_FIELDS, math.nan)
        self._device = Device(id=self.id, **values)
        self._notes = {key: "reported" if key in self._reported else "assumed" for key in values}
        self._set("idle_power_watts", min(values["idle_power_watts"], _least_watts(self._device)))
        self._set("capacitance", self._device.capacitance)
        self._notes["cell"] = "reported: its access point"
        self._notes["link"] = "reported" if self._link.wired else "assumed: it reports no radio"
        if is_wired and wire_rate_bps(self._link) and "max_rate_bps" not in self._reported:
            speed = format_quantity(self._link.wire_speed_bps, "rate")
            self._notes["max_rate_bps"] = f"reported: a link of {speed}, less its headers"

    def _fit_above_idle(self, rows: Sequence[EnergyRow], note: str) -> None:
        idle_watts = self._device.idle_power_watts
        training, sending = (
            _mean_watts([row for row in rows if row.phase == phase])
            for phase in ("compute", "upload")
        )
        if training is not None and training > idle_watts and not self._device.operating_points:
            hertz = float(highest_frequency_hertz(Fleet.from_devices([self._as_planned()]))[0])
            self._set("capacitance", (training - idle_watts) / hertz**3, note)
        # A meter on the CPU or the GPU does not see the radio.
        if sending is not None and rows[0].covers in ("wall", "board"):
            amplifier = replace(self._device, circuit_power_watts=0.0)
            amplifier_watts = float(sending_watts(amplifier, amplifier.max_power_watts))
            self._set("circuit_power_watts", max(sending - idle_watts - amplifier_watts, 0.0), note)

    def _as_planned(self) -> Device:
        return reported_device(self._device, self._specs)

    def _set(self, field: str, value: float, note: str = "assumed", digits: int = 4) -> None:
        if field not in self._reported:
            rounded: dict[str, Any] = {field: _rounded(value, digits)}
            self._device, self._notes[field] = replace(self._device, **rounded), note


def _rounded(value: float, digits: int = 4) -> float:
    return float(f"{value:.{digits}g}")


def _least_watts(device: Device) -> float:
    """The most that idle power can be, with room for rounding."""
    return 0.999 * min((point.power_watts for point in device.operating_points), default=math.inf)


def _mean_watts(rows: Sequence[EnergyRow]) -> float | None:
    seconds = sum(row.seconds for row in rows)
    return sum(row.joules or 0.0 for row in rows) / seconds if rows else None
