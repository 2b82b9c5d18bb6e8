"""An emulated device: a CPU, a radio and a meter that share one hidden ground truth.

It knows nothing of plans. Work and bits take the time that the truth gives them at the settings
in force, and the meter integrates the power of that. Where the host trains more slowly than the
emulated CPU would, the rest of the wait counts as idle, so energy does not follow the host's load.
"""

import math
import threading
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from fedjoule import Device, InputError, Scenario, load_scenario
from fedjoule._control import cpu_model
from fedjoule._files import load_trace
from fedjoule._model import (
    Channel,
    Setting,
    has_knobs,
    knobs_of,
    link_rate_bps,
    receiving_watts,
    sending_watts,
)
from fedjoule._model.transfers import USUAL_CODING_RATE_BPS
from fedjoule._types import Floats
from fedjoule_agent._hardware.hardware import Attachment, Hardware
from fedjoule_agent.drivers._base import Cpu, LimitError, Meter, Radio, Reading
from fedjoule_agent.drivers._fixed import FixedGain
from fedjoule_proto._wire import CHANNEL_SPECS, Config, specs_of

_LIMIT_TOLERANCE = 1 + 1e-6


class Emulation:
    """The ground truth. The agent tells it when work starts, and asks how long that takes."""

    def __init__(
        self,
        specs: Device,
        truth: Device | None = None,
        gain_by_round: Floats | None = None,
        slowdown_by_round: Floats | None = None,
        receive_watts: float = 0.0,
        coding_rate_bps: float | None = None,
        channel: Channel | None = None,
    ) -> None:
        self.channel = channel
        self._coding_rate_bps = coding_rate_bps or USUAL_CODING_RATE_BPS
        self.specs = specs
        self._truth = truth or specs
        self._cpu = cpu_model(self._truth)
        clocks = [point.frequency_hertz for point in self._truth.operating_points]
        self._highest_hertz = max(clocks, default=self._truth.max_frequency_hertz)
        self.switch_seconds = self._cpu.switch_seconds
        self._gain_by_round = gain_by_round
        self._slowdown_by_round = slowdown_by_round
        # The trace's departure from the specs, which the radio can sense.
        self.fading = 1.0
        self.power_watts = specs.max_power_watts
        self._lock = threading.RLock()
        self._joules = 0.0
        self._counted_until = time.monotonic()
        # What the task at hand was given, what it comes to, and what is left of that.
        self._given_samples = self._work_samples = self._work_left_samples = 0.0
        self._step_samples = self._truth.samples
        self._sending_left_seconds = self._receiving_left_seconds = 0.0
        self._receive_watts = receive_watts
        self._speed = self._cpu_watts = 0.0
        self._setting: Setting | None = None
        self._switching_left_seconds = 0.0
        self.set_frequency(math.inf)
        self.stop()

    def set_frequency(self, hertz: float) -> float:
        return self.set_setting(Setting(min(hertz, self._highest_hertz))).frequency_hertz

    def set_setting(self, wanted: Setting) -> Setting:
        """The truth's nearest, which is then in force. After a change, work waits a moment."""
        setting = self._cpu.nearest(wanted)
        with self._lock:
            self.read_joules()
            if setting != self._setting:
                self._setting, self._switching_left_seconds = setting, self.switch_seconds
            self._speed = self._cpu.speed(setting.frequency_hertz, setting[1:])
            self._cpu_watts = self._cpu.watts(setting.frequency_hertz, setting[1:])
        return setting

    def start_training(self, round: int, local_steps: float) -> None:
        slowdown = 1.0
        if self._gain_by_round is not None and self._slowdown_by_round is not None:
            row = min(round, len(self._gain_by_round)) - 1
            if self.specs.link == "radio":
                self.fading = float(self._gain_by_round[row]) / self.specs.gain
            slowdown = float(self._slowdown_by_round[row])
        self._step_samples = self._truth.samples * slowdown
        self._start_work(local_steps * self._step_samples)

    def steps_within(self, seconds: float, settings: Iterable[Setting]) -> float:
        """At the fastest of these settings."""
        speed = max(self._cpu.speed(each[0], each[1:]) for each in map(self._cpu.nearest, settings))
        return seconds * speed / self._step_samples

    def correct_steps(self, steps: float) -> None:
        """The app has said what it did. Work that the CPU has been through stays spent."""
        with self._lock:
            self.read_joules()
            done, samples = self._work_samples - self._work_left_samples, steps * self._step_samples
            self._work_samples, self._work_left_samples = samples, max(samples - done, 0.0)

    def start_receiving(self, seconds: float) -> None:
        with self._lock:
            self.read_joules()
            self._receiving_left_seconds = seconds

    def start_evaluating(self) -> None:
        """The CPU is busy until `stop`, since no model says how much work an evaluation is."""
        self._start_work(math.inf)

    def charge_coding(self, plain_bits: float) -> float:
        """Meter the coding or decoding of a payload, and return how long it takes."""
        seconds = plain_bits / self._coding_rate_bps
        with self._lock:
            self._joules += self._cpu_watts * seconds
        return seconds

    def seconds_until(self, fraction: float) -> float:
        """How long until this share of the given steps is done, at the present frequency."""
        with self._lock:
            self.read_joules()
            beyond_samples = max(self._work_samples - fraction * self._given_samples, 0)
            samples = max(self._work_left_samples - beyond_samples, 0)
            return samples and self._switching_left_seconds + samples / self._speed

    def start_sending(
        self, bits: float, rate_bps: float, bandwidth_hertz: float, noise_watts: float
    ) -> float:
        """Return the rate that is really reached."""
        # A fade does to the rate what as much less power would.
        faded_watts = self.fading * min(self.power_watts, self._truth.max_power_watts)
        link_bps = link_rate_bps(self._truth, faded_watts, bandwidth_hertz, noise_watts)
        rate_bps = min(rate_bps, float(link_bps))
        with self._lock:
            self.read_joules()
            self._sending_left_seconds = bits / rate_bps
        return rate_bps

    def stop(self) -> None:
        with self._lock:
            self.read_joules()
            self._work_left_samples = self._switching_left_seconds = 0.0
            self._sending_left_seconds = self._receiving_left_seconds = 0.0

    def read_joules(self) -> float:
        with self._lock:
            now = time.monotonic()
            seconds, self._counted_until = now - self._counted_until, now
            self._joules += self._truth.idle_power_watts * seconds
            if self._work_left_samples > 0:
                switching_seconds = min(seconds, self._switching_left_seconds)
                self._switching_left_seconds -= switching_seconds
                self._joules += self._cpu_watts * switching_seconds
                work_samples = (seconds - switching_seconds) * self._speed
                work_samples = min(work_samples, self._work_left_samples)
                self._work_left_samples -= work_samples
                self._joules += self._cpu_watts * work_samples / self._speed
            if self._sending_left_seconds > 0:
                sending_seconds = min(seconds, self._sending_left_seconds)
                self._sending_left_seconds -= sending_seconds
                radiated_watts = min(self.power_watts, self._truth.max_power_watts)
                self._joules += float(sending_watts(self._truth, radiated_watts)) * sending_seconds
            if self._receiving_left_seconds > 0:
                receiving_seconds = min(seconds, self._receiving_left_seconds)
                self._receiving_left_seconds -= receiving_seconds
                self._joules += self._receive_watts * receiving_seconds
            return self._joules

    def _start_work(self, samples: float) -> None:
        with self._lock:
            self.read_joules()
            self._given_samples = self._work_samples = self._work_left_samples = samples


class _EmulatedCpu(Cpu):
    controllable = True

    def __init__(self, emulation: Emulation) -> None:
        self._emulation = emulation
        specs = emulation.specs
        self.frequencies_hertz = tuple(sorted({p.frequency_hertz for p in specs.operating_points}))
        self._top_hertz = max(self.frequencies_hertz, default=specs.max_frequency_hertz)

    def set_frequency(self, hertz: float) -> float:
        if not 0 < hertz <= self._top_hertz * _LIMIT_TOLERANCE:
            raise LimitError(
                f"{hertz:g} Hz is outside this CPU's range, up to {self._top_hertz:g}."
            )
        return self._emulation.set_frequency(hertz)

    def restore(self) -> None:
        self._emulation.set_frequency(math.inf)


class _EmulatedRadio(Radio):
    controllable = True

    def __init__(self, emulation: Emulation) -> None:
        self._emulation = emulation
        self.max_power_watts = emulation.specs.max_power_watts
        self.access_point = emulation.specs.cell or None

    def read_gain(self) -> float:
        return self._emulation.specs.gain * self._emulation.fading

    def set_power(self, watts: float) -> float:
        top_watts = self._emulation.specs.max_power_watts
        if not 0 < watts <= top_watts * _LIMIT_TOLERANCE:
            raise LimitError(f"{watts:g} W is outside this radio's range, up to {top_watts:g}.")
        self._emulation.power_watts = watts
        return watts

    def end_slot(self) -> None:
        self._emulation.power_watts = self._emulation.specs.max_power_watts

    def restore(self) -> None:
        self.end_slot()
        self._emulation.fading = 1.0


class _EmulatedMeter(Meter):
    kind = "emulated"
    covers = "board"
    source = "emulated"
    resolution_seconds = 0.0

    def __init__(self, emulation: Emulation) -> None:
        self._emulation = emulation

    def read(self) -> Reading:
        return Reading(joules=self._emulation.read_joules())


class EmulatedHardware(Hardware):
    """Reports the specs, and behaves as the truth."""

    def __init__(self, emulation: Emulation) -> None:
        is_wired = emulation.specs.link == "wired"
        radio = FixedGain(Path()) if is_wired else _EmulatedRadio(emulation)
        super().__init__(_EmulatedCpu(emulation), radio, _EmulatedMeter(emulation))
        self.emulation = emulation
        self.floor.stated_watts = emulation.specs.min_power_watts

    @property
    def idle_watts(self) -> float:
        return self.emulation.specs.idle_power_watts

    def attachment(self) -> Attachment:
        return super().attachment()._replace(wired=self.emulation.specs.link == "wired")

    def reported_specs(self) -> dict[str, Any]:
        specs = specs_of(self.emulation.specs)
        # These belong to the job, not to the device.
        del specs["update_bits"], specs["energy_budget_joules"]
        if settings := self.settings(trains_on_gpu=True):
            names = ("frequency_hertz", *knobs_of(settings[0]))
            specs["knobs"] = [{"name": name} for name in names]
        if channel := self.emulation.channel:
            specs |= {name: getattr(channel, name) for name in CHANNEL_SPECS}
        return specs

    def settings(self, trains_on_gpu: bool) -> list[Setting]:
        points = self.emulation.specs.operating_points
        return [point.setting for point in points] if has_knobs(points) else []

    def set_setting(self, setting: Setting) -> dict[str, float]:
        if not knobs_of(setting):
            return super().set_setting(setting)
        self.check_frequency(setting.frequency_hertz)
        actual = self.emulation.set_setting(setting)
        return {"frequency_hertz": actual.frequency_hertz, **knobs_of(actual)}


def row_of(scenario: Scenario, device_id: str, source: object) -> int:
    """A device's place in the scenario that `source` names."""
    ids = list(scenario.devices.ids)
    if device_id not in ids:
        shown = ", ".join(ids[:10]) + (", ..." if len(ids) > 10 else "")
        raise InputError(f"{source} has no device {device_id!r}. Give --id one of: {shown}.")
    return ids.index(device_id)


def load_emulation(
    scenario_path: Path, device_id: str, actual_path: Path | None, trace_path: Path | None
) -> tuple[Emulation, Config]:
    """A scenario's device, and the node config that gives it its share of the data."""
    scenario = load_scenario(scenario_path)
    row = row_of(scenario, device_id, scenario_path)
    truth = gains = slowdowns = None
    coding_rate_bps = scenario.coding_rate_bps
    if actual_path is not None:
        actual = load_scenario(actual_path)
        truth = actual.devices[row_of(actual, device_id, actual_path)]
        coding_rate_bps = actual.coding_rate_bps
    if trace_path is not None:
        trace = load_trace(trace_path, scenario, [device_id])
        gains, slowdowns = trace.gain[:, 0], trace.slowdown[:, 0]
    partition: Config = {"partition-id": row, "num-partitions": len(scenario.devices)}
    specs, channel = scenario.devices[row], scenario.channel_of(row)
    watts = float(receiving_watts(truth or specs, channel or scenario.channel))
    return Emulation(specs, truth, gains, slowdowns, watts, coding_rate_bps, channel), partition
