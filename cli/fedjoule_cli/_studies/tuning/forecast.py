"""How many rounds each N will need, forecast from the trials of a few.

The rounds are taken as a real number, whose logarithm is a Gaussian process in log N: a power law,
a smooth departure from it, and the luck of each N. Whole rounds come from rounding that up.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from fedjoule._types import Floats
from fedjoule_cli._studies.tuning.trial import Trial

# A slope of -1 means that local steps replace rounds perfectly, and 0 that they do not help.
_SLOPE = -0.8
# The rest are standard deviations of natural logarithms, and a distance in log N.
_LEVEL_SPREAD = 5.0
_SLOPE_SPREAD = 0.25
_BEND_SPREAD = 0.2
_BEND_LENGTH = 1.5
_LUCK_SPREAD = 0.04
# A run that ends on the target after one round might have needed any share of it.
_FIRST_ROUND = (math.log(0.7), 0.3)
_LONGEST_EXTRAPOLATION = 4.0


class Forecast:
    """At least one of the trials must have reached the target."""

    def __init__(self, trials: Sequence[Trial], target: float) -> None:
        reached = [trial for trial in trials if trial.first_round_at(target)]
        finest = max(reached, key=lambda trial: trial.rounds_trained)
        needed, doubts = np.array([_log_rounds(each, target, finest) for each in trials]).T
        self._places = np.log([trial.order.local_steps for trial in trials])
        noise = np.diag(doubts**2 + _LUCK_SPREAD**2)
        self._inverse = np.linalg.inv(_covariance(self._places, self._places) + noise)
        self._weights = self._inverse @ (needed - _SLOPE * self._places)

    def log_rounds(self, local_steps: int) -> NormalDist:
        place = np.log([local_steps])
        (links,) = _covariance(place, self._places)
        variance = _covariance(place, place)[0, 0] - links @ self._inverse @ links
        mean = _SLOPE * place[0] + links @ self._weights
        return NormalDist(float(mean), math.sqrt(max(variance, 0) + _LUCK_SPREAD**2))

    def likeliest_rounds(self, local_steps: int) -> int:
        return math.ceil(math.exp(self.log_rounds(local_steps).mean))


def _covariance(these: Floats, those: Floats) -> Floats:
    # Matérn 3/2.
    distance = math.sqrt(3) * np.abs(these[:, None] - those) / _BEND_LENGTH
    bend: Floats = _BEND_SPREAD**2 * (1 + distance) * np.exp(-distance)
    return _LEVEL_SPREAD**2 + _SLOPE_SPREAD**2 * np.outer(these, those) + bend


def _log_rounds(trial: Trial, target: float, reference: Trial) -> tuple[float, float]:
    """What this trial says of its N, and the standard deviation of that."""
    if crossing := _crossing(trial, target):
        return crossing
    # It stopped short. The reference shows how far its best accuracy is from the target.
    rest = math.log(_LONGEST_EXTRAPOLATION)
    if not trial.failure and trial.best_accuracy is not None:
        there, end = _crossing(reference, trial.best_accuracy), _crossing(reference, target)
        assert there and end
        rest = min(end[0] - there[0], rest)
    trained = trial.order.rounds if trial.failure else trial.rounds_trained
    return math.log(max(trained, 1)) + rest, 0.02 + 0.3 * rest


def _crossing(trial: Trial, accuracy: float) -> tuple[float, float] | None:
    """Where the curve first reaches this accuracy, interpolated in log rounds."""
    if (after := trial.first_round_at(accuracy)) is None:
        return None
    if (before := max((m for m in trial.accuracies if m < after), default=None)) is None:
        return math.log(after) + _FIRST_ROUND[0], _FIRST_ROUND[1]
    low, high, span = trial.accuracies[before], trial.accuracies[after], math.log(after / before)
    return math.log(before) + span * (accuracy - low) / (high - low), 0.1 * span
