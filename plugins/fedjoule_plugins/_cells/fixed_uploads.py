"""Cells that send flat out, and wired devices, which always do. Training takes the rest."""

import numpy as np

from fedjoule import Scenario
from fedjoule._model import dot, sending_watts, sharing
from fedjoule._types import Access, Floats
from fedjoule_plugins._cells.outcome import Outcome
from fedjoule_plugins._cells.training import CellTraining


class FixedUploads:
    def __init__(
        self, scenario: Scenario, access: Access, upload_seconds: Floats, *, fixed_cpu: bool
    ) -> None:
        """`upload_seconds` are those of each cell's uploads together."""
        devices = scenario.devices
        self._training = CellTraining(scenario, fixed_cpu=fixed_cpu)
        self._cells, self._upload_seconds = sharing(devices).segments, upload_seconds
        each = scenario.min_upload_seconds
        if access == "noma":
            each = self._cells.spread(upload_seconds)
        self._decisions = {"power_watts": devices.max_power_watts, "upload_seconds": each}
        self._upload_joules = dot(sending_watts(devices, devices.max_power_watts), each)

    def solve(self, seconds: Floats) -> Outcome:
        training = self._training
        seconds = np.maximum(seconds - self._upload_seconds, training.min_seconds)
        joules = float(training.joules(seconds).sum()) + self._upload_joules
        decisions = self._decisions | {"compute_seconds": self._cells.spread(seconds)}
        return Outcome(joules, joules, training.price_after(seconds), decisions)
