"""The TDMA slots that devices choose when time has a price."""

from copy import copy
from typing import NamedTuple

import numpy as np

from fedjoule import Scenario
from fedjoule._model import blocks, dot, extremes, nats_per_hertz
from fedjoule._types import Floats
from fedjoule_plugins._solvers.device_cost import longest_slot_seconds
from fedjoule_plugins._solvers.shannon import TABLE_RANGE, exact_pace, price_of_nats, tabled_pace

# Stands for a price of nothing, at which a device with a power floor sends at that floor.
NO_WATTS = 1e-60


class Slots(NamedTuple):
    """Each device's slot, their sum, and the derivative of the sum in the price."""

    seconds: Floats
    total_seconds: float
    seconds_per_watt: float


class SlotCost:
    """Each device minimises its upload's joules + price × time, within its powers and top rate."""

    def __init__(self, scenario: Scenario) -> None:
        devices = scenario.devices
        self.min_seconds = scenario.min_upload_seconds
        self.min_total_seconds = float(self.min_seconds.sum())
        self._nats = nats_per_hertz(scenario, devices.update_bits)
        self._efficiency = devices.amplifier_efficiency
        self._snr_per_watt = devices.gain / scenario.channel.noise_watts * self._efficiency
        self._snr_range = extremes(self._snr_per_watt)
        self._circuit_watts = devices.circuit_power_watts
        self.least_circuit_watts, self._most_circuit_watts = extremes(self._circuit_watts)
        self._max_seconds = longest_slot_seconds(scenario)
        # With time at no price, some device would take for ever.
        self.is_free_for_some = self.least_circuit_watts == 0 and (
            self._max_seconds is None
            or bool((np.isinf(self._max_seconds) & (self._circuit_watts == 0)).any())
        )
        self._last: tuple[float, Slots] | None = None
        self._blocks = self._cut_blocks()

    def at(self, price_watts: float) -> Slots:
        """The price must not be zero if sending `is_free_for_some`."""
        if self._last is None or self._last[0] != price_watts:
            self._last = price_watts, self._choose(price_watts or NO_WATTS)
        return self._last[1]

    def _cut_blocks(self) -> list[tuple[slice, Floats, Floats, Floats]]:
        """Once, since a search tries many prices."""
        return [
            (rows, self._snr_per_watt[rows], self._nats[rows], self.min_seconds[rows])
            for rows in blocks(len(self._nats))
        ]

    def _choose(self, price_watts: float) -> Slots:
        least = self._snr_range[0] * (price_watts + self.least_circuit_watts)
        most = self._snr_range[1] * (price_watts + self._most_circuit_watts)
        pace_at = tabled_pace if TABLE_RANGE[0] <= least and most < TABLE_RANGE[1] else exact_pace
        seconds, seconds_per_watt = np.empty(len(self._nats)), 0.0
        for rows, snr_per_watt, nats, shortest in self._blocks:
            watts = (
                self._circuit_watts[rows] + price_watts if self._most_circuit_watts else price_watts
            )
            pace, slope = pace_at(snr_per_watt * watts)
            pace *= nats
            np.maximum(pace, shortest, out=seconds[rows])
            slope *= pace > shortest
            if self._max_seconds is not None:
                np.minimum(seconds[rows], self._max_seconds[rows], out=seconds[rows])
                slope *= pace < self._max_seconds[rows]
            slope *= nats
            seconds_per_watt += dot(slope, snr_per_watt)
        return Slots(seconds, float(np.add.reduce(seconds)), seconds_per_watt)

    def sample(self, step: int) -> "SlotCost":
        """A likeness for `at` only: each `step`th device stands for its neighbours."""
        likeness, min_seconds = copy(self), self.min_seconds[::step]
        scale = self.min_total_seconds / float(min_seconds.sum())
        likeness.min_seconds, likeness._nats = min_seconds * scale, self._nats[::step] * scale
        likeness._snr_per_watt = self._snr_per_watt[::step].copy()
        likeness._circuit_watts, likeness._last = self._circuit_watts[::step], None
        if self._max_seconds is not None:
            likeness._max_seconds = self._max_seconds[::step] * scale
        likeness._blocks = likeness._cut_blocks()
        return likeness

    def power_watts(self, seconds: Floats) -> Floats:
        """The radiated power that fills each slot."""
        power = np.empty(len(seconds))
        for rows, snr_per_watt, nats, _ in self._blocks:
            power[rows] = np.expm1(nats / seconds[rows]) * self._efficiency[rows] / snr_per_watt
        return power

    def flat_out_price_watts(self) -> float:
        """The least price at which every device sends as fast as it can."""
        price = price_of_nats(self._nats / self.min_seconds)
        return float((price / self._snr_per_watt - self._circuit_watts).max())
