"""Choose which of many settings to try, so that a few trials find the whole front.

The front is the lower convex hull of power against speed, from which every plan is mixed. The
search does no I/O, and the same readings always lead to the same trials.
"""

import math
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from fedjoule._fleet.setting import Setting
from fedjoule._types import Bools, Indices
from fedjoule_agent._learning.law import Law
from fedjoule_agent._learning.promise import most_promising
from fedjoule_agent._learning.surrogate import Surrogate

DEFAULT_TRIALS = 30
# The standard deviations by which a trial must be fast enough. More would shun all unknown ground.
_DOUBT = 0.5


class Trial(NamedTuple):
    """What was read at a setting. The power is the meter's whole reading."""

    setting: Setting
    samples_per_second: float
    power_watts: float


class Search:
    """A search among `settings`, all of which have values for the same knobs."""

    def __init__(self, settings: Sequence[Setting], idle_watts: float | None = None) -> None:
        self.settings = list(settings)
        self.idle_watts = idle_watts
        self.trials: list[Trial] = []
        self._rows = {setting: row for row, setting in enumerate(self.settings)}
        values = np.array(self.settings, dtype=np.float64)
        varies = np.ptp(values, axis=0) > 0
        self._knobs, self._values = list(compress(Setting._fields, varies)), values[:, varies]
        self._is_open = np.ones(len(self.settings), dtype=bool)
        self._law: Law | None = None
        self._surrogate: Surrogate | None = None

    def __contains__(self, setting: Setting) -> bool:
        return setting in self._rows and bool(self._is_open[self._rows[setting]])

    @property
    def highest(self) -> Setting:
        """The setting with its knobs turned furthest up."""
        shares = self._values / self._values.max(axis=0)
        return self.settings[int(np.where(self._is_open, shares.sum(axis=1), -1).argmax())]

    def record(self, trial: Trial) -> None:
        self.trials.append(trial)
        self._surrogate = None

    def replace_trials(self, trials: Sequence[Trial]) -> None:
        self.trials, self._law, self._surrogate = list(trials), None, None

    def rule_out(self, setting: Setting) -> None:
        """Never suggest this setting again, as when the device refused it."""
        self._is_open[self._rows[setting]] = False

    def suggest(self, least_speed: float = 0.0) -> Setting | None:
        """The most promising untried setting that is likely to reach `least_speed`, if any."""
        if not self.trials:
            return self.highest if self._is_open.any() else None
        surrogate, tried = self._fitted(), self._tried_rows()
        allowed: Bools = self._is_open & (np.exp(-surrogate.logs[0]) >= least_speed)
        allowed[tried] = False
        if least_speed > 0:
            rows = np.flatnonzero(allowed)
            times = surrogate.logs[0, rows] + _DOUBT * surrogate.time_spread(rows)
            allowed[rows] = np.exp(-times) >= least_speed
        if not allowed.any():
            return None
        row = most_promising(surrogate, tried, self._is_open, allowed, self.idle_watts or 0.0)
        return self.settings[row]

    def expected(self, setting: Setting, caution: float = 0.0) -> Trial:
        """The reading to expect, with the speed lowered by `caution` standard deviations."""
        surrogate, row = self._fitted(), self._rows[setting]
        time, power = surrogate.logs[:, row]
        if caution:
            time += caution * surrogate.time_spread(np.array([row]))[0]
        return Trial(setting, math.exp(-time), math.exp(power))

    def table(self) -> list[Trial]:
        """Each setting that was tried, slowest first, with its noise evened out by the others."""
        tried = {trial.setting for trial in self.trials if trial.setting in self}
        return sorted(map(self.expected, tried), key=lambda trial: trial.samples_per_second)

    def _tried_rows(self) -> Indices:
        return np.array([self._rows[trial.setting] for trial in self.trials])

    def _fitted(self) -> Surrogate:
        if self._surrogate is None:
            speeds, watts = np.array([trial[1:] for trial in self.trials]).T
            self._law = self._law or Law(self._knobs, self._values, watts.max())
            self._surrogate = Surrogate(self._law, self._tried_rows(), speeds, watts)
        return self._surrogate


def front(trials: Sequence[Trial], idle_watts: float = 0.0) -> list[Trial]:
    """The lower convex hull of power above idle against speed, slowest first."""
    hull = [Trial(trials[0].setting, 0.0, idle_watts)]
    for trial in sorted(trials, key=lambda trial: trial[1:]):
        if trial.samples_per_second == hull[-1].samples_per_second:
            continue
        while len(hull) > 1 and _slope(hull[-2], trial) <= _slope(hull[-2], hull[-1]):
            hull.pop()
        hull.append(trial)
    return hull[1:]


def _slope(slow: Trial, fast: Trial) -> float:
    rise_watts = fast.power_watts - slow.power_watts
    return rise_watts / (fast.samples_per_second - slow.samples_per_second)
