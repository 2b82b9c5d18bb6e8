"""Follow an app's accuracy towards the scenario's target."""

import math
from collections.abc import Collection

from fedjoule import InputError, Scenario


class Target:
    """With no target in the scenario, it is never reached and never complains."""

    def __init__(self, scenario: Scenario) -> None:
        self._wanted, self._key = scenario.target_accuracy, scenario.app.accuracy_key
        self._by_round: dict[int, float] = {}
        self._latest = self._highest = -math.inf

    @property
    def is_reached(self) -> bool:
        # A mean of equal figures, or one in 32 bits, may fall a rounding short.
        return self._wanted is not None and self._latest / self._scale >= self._wanted * (1 - 1e-7)

    def observe(self, round: int, accuracy: float | None) -> None:
        """A later figure for a round replaces an earlier one. The untrained model never counts."""
        if accuracy is not None and math.isfinite(accuracy):
            self._highest = max(self._highest, accuracy)
            if round:
                self._latest = self._by_round[round] = accuracy

    def require_accuracy(self, has_accuracy: bool, metrics: Collection[str]) -> None:
        if self._wanted is None or has_accuracy:
            return
        advice = "Have its strategy evaluate the model and report one, or leave the target out"
        if metrics:
            names = ", ".join(sorted(metrics))
            advice = f"Set accuracy_key under [app] in the scenario to one of: {names}"
        raise InputError(
            f"the target of {100 * self._wanted:g}% needs an accuracy, but by the end of its first "
            f"round the app has reported no {self._key!r}. {advice}."
        )

    def warnings(self) -> list[str]:
        if self._wanted is None or self.is_reached:
            return []
        text = f"the target of {100 * self._wanted:g}% was not reached"
        if not self._by_round:
            return [f"{text}: no round gave an accuracy that is a number"]
        round, best = max(self._by_round.items(), key=lambda entry: entry[1])
        return [f"{text}: the best was {100 * best / self._scale:.4g}%, in round {round}"]

    @property
    def _scale(self) -> float:
        """An app that has reported more than 1 reports percent."""
        return 100.0 if self._highest > 1 + 1e-6 else 1.0
