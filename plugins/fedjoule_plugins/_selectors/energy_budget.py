"""Selection by each device's energy budget."""

import math

import numpy as np

from fedjoule import RoundRecord, Scenario, Selector
from fedjoule._model import fastest_frequency_hertz, power_at, sending_watts
from fedjoule_plugins._selectors._options import checked_count


class EnergyBudget(Selector):
    """The devices whose `energy_budget` still covers a round, the richest first, up to `count`.

    A round is costed flat out, or as the device's dearest so far if that is more, since the plan
    that decides the true cost comes after the selection.
    """

    def __init__(self, count: int | None = None) -> None:
        self._count = checked_count(count)
        self._dearest_joules: dict[str, float] = {}
        self._last_round: dict[str, int] = {}

    def select(self, scenario: Scenario, random: np.random.Generator) -> list[str]:
        fleet = scenario.devices
        flat_out_joules = (
            power_at(fleet, fastest_frequency_hertz(fleet)) * scenario.min_compute_seconds
            + sending_watts(fleet, fleet.max_power_watts) * scenario.min_upload_seconds
            + fleet.idle_power_watts * scenario.period_seconds
        )
        dearest_joules = [self._dearest_joules.get(id, 0.0) for id in fleet.ids]
        rounds_covered = fleet.energy_budget_joules / np.maximum(flat_out_joules, dearest_joules)
        last_round = np.array([self._last_round.get(id, 0) for id in fleet.ids])
        richest = np.lexsort((last_round, -rounds_covered))[: self._count]
        return [fleet.ids[row] for row in richest if rounds_covered[row] >= 1]

    def observe(self, record: RoundRecord) -> None:
        for id, joules in zip(record.ids, record.energy_joules.tolist(), strict=True):
            self._last_round[id] = record.round
            if math.isfinite(joules):
                self._dearest_joules[id] = max(joules, self._dearest_joules.get(id, 0.0))
