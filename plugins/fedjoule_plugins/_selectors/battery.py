"""Selection by battery level."""

import math

import numpy as np

from fedjoule import RoundRecord, Scenario, Selector
from fedjoule_plugins._selectors._options import checked_count, checked_number


class Battery(Selector):
    """The devices whose battery is at `min_level` or above, the fullest first, up to `count`.

    A device that reports no level counts as full. Levels arrive with updates, so a device that is
    left out gets another try after `retry_rounds`, in case it has been charged.
    """

    def __init__(
        self, min_level: float = 0.2, count: int | None = None, retry_rounds: float = 20
    ) -> None:
        self._min_level = checked_number("min_level", min_level, most=1)
        self._count = checked_count(count)
        self._retry_rounds = checked_number("retry_rounds", retry_rounds)
        self._round = 0
        self._level: dict[str, float] = {}
        self._last_round: dict[str, int] = {}

    def select(self, scenario: Scenario, random: np.random.Generator) -> list[str]:
        fit = [
            id
            for id in scenario.devices.ids
            if self._level.get(id, 1.0) >= self._min_level
            or self._round - self._last_round[id] >= self._retry_rounds
        ]
        fit.sort(key=lambda id: (-self._level.get(id, 1.0), self._last_round.get(id, 0)))
        return fit[: self._count]

    def observe(self, record: RoundRecord) -> None:
        self._round = record.round
        for id, level in zip(record.ids, record.battery_fraction.tolist(), strict=True):
            self._last_round[id] = record.round
            if math.isfinite(level):
                self._level[id] = level
