"""The meter of last resort: the energy model, applied to what the device really did."""

import threading
import time
from pathlib import Path

import numpy as np

from fedjoule import Device
from fedjoule._control import cpu_model
from fedjoule._model import NO_KNOBS, Knobs, has_knobs, sending_watts
from fedjoule_agent.drivers._base import Meter, Reading


class ModelMeter(Meter):
    kind = "model"
    covers = "board"
    source = "modelled"
    resolution_seconds = 0.0
    # As in a scenario, until a device says otherwise.
    idle_watts: float = 0.0

    def __init__(self, sysfs: Path) -> None:
        self._lock = threading.Lock()
        self._above_idle_watts = 0.0
        self._joules = 0.0
        self._counted_until = time.monotonic()

    def read(self) -> Reading:
        with self._lock:
            self._count()
            return Reading(joules=self._joules)

    def note_activity(
        self,
        device: Device | None,
        frequency_hertz: float | None,
        power_watts: float | None,
        knobs: Knobs = NO_KNOBS,
    ) -> None:
        with self._lock:
            self._count()
            self._above_idle_watts = 0.0
            if device is None:
                return
            self.idle_watts = device.idle_power_watts
            if frequency_hertz is not None:
                self._above_idle_watts += _training_watts(device, frequency_hertz, knobs)
            if power_watts is not None:
                self._above_idle_watts += float(sending_watts(device, power_watts))

    def note_receiving(self, watts: float) -> None:
        with self._lock:
            self._count()
            self._above_idle_watts = watts

    def _count(self) -> None:
        now = time.monotonic()
        self._joules += (self.idle_watts + self._above_idle_watts) * (now - self._counted_until)
        self._counted_until = now


def _training_watts(device: Device, frequency_hertz: float, knobs: Knobs) -> float:
    """Above idle. The clock that was really set may lie between a table's points."""
    if not device.operating_points:
        return device.capacitance * frequency_hertz**3
    if has_knobs(device.operating_points):
        return cpu_model(device).watts(frequency_hertz, knobs)
    frequencies, watts, _ = zip(*sorted(device.operating_points), strict=True)
    return max(float(np.interp(frequency_hertz, frequencies, watts)) - device.idle_power_watts, 0)
