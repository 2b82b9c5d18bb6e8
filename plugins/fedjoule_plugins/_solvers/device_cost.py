"""What training and uploading cost each device, where each has times of its own."""

from typing import NamedTuple, Self

import numpy as np

from fedjoule import Scenario
from fedjoule._model import floor_upload_seconds, has_power_floor, lower_hull, nats_per_hertz
from fedjoule._types import Floats


def charged_idle_watts(scenario: Scenario) -> float:
    """What the objective itself charges for a second of the run."""
    return float(scenario.devices.idle_power_watts.sum()) if scenario.objective == "total" else 0.0


def longest_slot_seconds(scenario: Scenario) -> Floats | None:
    """The longest TDMA slot that is of use to each device. None if no device has a power floor."""
    devices, links = scenario.devices, scenario.links
    if not has_power_floor(devices):
        return None
    at_floor = floor_upload_seconds(devices, links.bandwidth_hertz, links.noise_watts)
    return np.maximum(at_floor, scenario.min_upload_seconds)


class TrainingCost(NamedTuple):
    """Joules above idle for s seconds: `cubic` / s², plus a falling, piecewise linear part.

    The first is zero for a measured device, and the second for a cubic one. The pieces have the
    shape (pieces, devices), and follow each other from `min_seconds` on. The last has no end and
    saves nothing; those that a device does not need are empty.
    """

    min_seconds: Floats
    cubic: Floats
    table_joules: Floats
    piece_start_seconds: Floats
    piece_seconds: Floats
    piece_saving_watts: Floats

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        devices, min_seconds = scenario.devices, scenario.min_compute_seconds
        measured = devices.is_measured
        cycles = scenario.work_samples * devices.flops_per_sample / devices.flops_per_cycle
        cubic = np.where(measured, 0.0, devices.capacitance * cycles**3)
        seconds, joules = min_seconds[None], np.zeros((1, len(devices)))
        if measured.any():
            hull = lower_hull(devices)
            speed, power_watts = hull.speed.T[:0:-1], hull.power_watts.T[:0:-1]
            seconds, joules = seconds.repeat(len(speed), axis=0), joules.repeat(len(speed), axis=0)
            seconds[:, measured] = scenario.work_samples[measured] / speed
            joules[:, measured] = power_watts * seconds[:, measured]
        lengths = np.diff(seconds, axis=0, append=np.inf)
        saved = -np.diff(joules, axis=0, append=joules[-1:])
        saving = np.divide(saved, lengths, out=np.zeros_like(saved), where=lengths > 0)
        return cls(min_seconds, cubic, joules[0], seconds, lengths, np.maximum(saving, 0.0))

    def joules(self, seconds: Floats) -> Floats:
        used = np.clip(seconds - self.piece_start_seconds, 0.0, self.piece_seconds)
        saved: Floats = (self.piece_saving_watts * used).sum(axis=0)
        return self.cubic / seconds**2 + self.table_joules - saved

    def saving_watts(self, seconds: Floats) -> Floats:
        """What the next second saves."""
        piece = (self.piece_start_seconds[1:] <= seconds).sum(axis=0)
        table: Floats = self.piece_saving_watts[piece, np.arange(len(piece))]
        return table + 2 * self.cubic / seconds**3


class UploadCost(NamedTuple):
    """At x nats a second a hertz, a device draws `watts_per_snr`·(eˣ − 1) + `circuit_watts`."""

    min_seconds: Floats
    nats: Floats
    max_snr: Floats
    watts_per_snr: Floats
    circuit_watts: Floats

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        devices = scenario.devices
        snr_per_watt = devices.gain / scenario.links.noise_watts
        return cls(
            scenario.min_upload_seconds,
            nats_per_hertz(scenario, devices.update_bits),
            snr_per_watt * devices.max_power_watts,
            1 / (snr_per_watt * devices.amplifier_efficiency),
            devices.circuit_power_watts,
        )
