"""FedCS: Nishio and Yonetani, "Client Selection for Federated Learning with Heterogeneous
Resources in Mobile Edge", ICC 2019."""

import numpy as np

from fedjoule import Scenario, Selector
from fedjoule._model import sharing
from fedjoule_plugins._selectors._options import checked_count

_ROUNDING = 1e-9


class FedCs(Selector):
    """As many devices as fit the round, each time the one that lengthens it least.

    Rounds are timed as plain TDMA flat out, in each cell apart, which every built-in policy can
    match. If none fits, the quickest goes alone. `count` is the most to take.
    """

    def __init__(self, count: int | None = None) -> None:
        self._count = checked_count(count)

    def select(self, scenario: Scenario, random: np.random.Generator) -> list[str]:
        compute, upload = scenario.min_compute_seconds, scenario.min_upload_seconds.copy()
        chosen: list[str] = []
        # Those of each device's own cell, so far.
        training_seconds, sending_seconds = np.zeros((2, len(upload)))
        group = sharing(scenario.devices).group
        for _ in range(min(self._count or len(upload), len(upload))):
            round_seconds = np.maximum(compute, training_seconds) + upload + sending_seconds
            row = int(round_seconds.argmin())
            if chosen and round_seconds[row] > scenario.period_seconds * (1 + _ROUNDING):
                break
            chosen.append(scenario.devices.ids[row])
            cell = slice(None) if scenario.is_one_cell else group == group[row]
            training_seconds[cell] = max(training_seconds[row], compute[row])
            sending_seconds[cell] += upload[row]
            upload[row] = np.inf
        return chosen
