"""What the virtual clock needs of an app, and an app that is only modelled."""

import math
from typing import NamedTuple, Protocol

from fedjoule._control.orders import Assignment
from fedjoule._model.scenario import Scenario
from fedjoule._model.transfers import USUAL_SHARES


class Download(NamedTuple):
    bits: float
    plain_bits: float


class Training(NamedTuple):
    steps: float
    plain_update_bits: float
    reports_progress: bool
    # NaN unless the app uses `fedjoule.batches`.
    batches_per_step: float = math.nan
    loss: float = math.nan


class Transfer(NamedTuple):
    """A message and its reply outside a round, such as an evaluation."""

    up_bits: float
    down_bits: float
    plain_up_bits: float
    plain_down_bits: float


class App(Protocol):
    """The app and the codec of every device. Each call follows the one before it."""

    def download(self, assignment: Assignment) -> Download: ...

    def train(self, assignment: Assignment, steps_in_time: float) -> Training:
        """An app that uses `batches` stops after `steps_in_time`. Any other does whole steps."""

    def coded_bits(self, assignment: Assignment, budget_bits: float | None) -> float: ...


class ModelledApp:
    """It trains nothing, and its sizes are the scenario's, coded as they usually are."""

    def __init__(self, scenario: Scenario, reports_progress: bool) -> None:
        devices = scenario.devices
        self._plain_bits = dict(zip(devices.ids, devices.update_bits.tolist(), strict=True))
        self._batches = dict(zip(devices.ids, devices.batches_per_step.tolist(), strict=True))
        self._reports_progress = reports_progress
        self._holders: set[str] = set()

    def download(self, assignment: Assignment) -> Download:
        id, shares = assignment.device.id, USUAL_SHARES[assignment.compression]
        share = shares.down if id in self._holders else shares.first_down
        self._holders.add(id)
        return Download(share * self._plain_bits[id], self._plain_bits[id])

    def train(self, assignment: Assignment, steps_in_time: float) -> Training:
        id = assignment.device.id
        if 0 < (batches := self._batches[id]) < math.inf:
            steps = max(round(steps_in_time * batches), 1) / batches
            return Training(steps, self._plain_bits[id], True, batches)
        steps = max(round(assignment.local_steps), 1)
        return Training(steps, self._plain_bits[id], self._reports_progress)

    def coded_bits(self, assignment: Assignment, budget_bits: float | None) -> float:
        plain, shares = self._plain_bits[assignment.device.id], USUAL_SHARES[assignment.compression]
        return min(shares.up * plain, max(budget_bits or math.inf, shares.least_up * plain))
