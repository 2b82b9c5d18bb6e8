"""NOMA's cheapest received signals, where devices also have a least transmit power.

Ranks go from the dearest signal to the cheapest. The first j together need their floors, and on
top of those the most that any group lacks when the first j are at their floors and the rest at
their caps. That group is a prefix of the devices sorted by signal over nats, as it is without
floors, but the order differs for each j, so this takes K sorts.
"""

import numpy as np

from fedjoule._model import Scenario, nats_per_hertz, received_snr
from fedjoule._types import Floats

# Past this, the K by K tables cost too much, and the caller raises a plan made without floors.
MOST_EXACT_DEVICES = 300


class FlooredUplink:
    def __init__(self, scenario: Scenario) -> None:
        devices = scenario.devices
        self._devices, self._snr_per_watt = devices, devices.gain / scenario.channel.noise_watts
        self._rows = rows = np.argsort(devices.gain * devices.amplifier_efficiency)
        self._floor = received_snr(scenario, devices.min_power_watts)[rows]
        cap = received_snr(scenario, devices.max_power_watts)[rows]
        nats = nats_per_hertz(scenario, devices.update_bits)[rows]
        # Row j holds the first j + 1 at their floors.
        held = np.where(np.tri(len(rows), dtype=bool), self._floor, cap)
        order = (held / nats).argsort(axis=1)
        self._group_nats = nats[order].cumsum(axis=1)
        self._group_snr = np.take_along_axis(held, order, axis=1).cumsum(axis=1)

    def power_watts(self, seconds: float) -> Floats:
        """In the fleet's order, for any common upload time from the shortest on."""
        lacking = (np.expm1(self._group_nats / seconds) - self._group_snr).max(axis=1).clip(min=0)
        snr = np.empty(len(self._rows))
        # A difference of large sums may round down, and a weak signal must not come out short.
        snr[self._rows] = self._floor + np.diff(lacking, prepend=0.0) + 1e-14 * lacking
        devices = self._devices
        return np.clip(snr / self._snr_per_watt, devices.min_power_watts, devices.max_power_watts)
