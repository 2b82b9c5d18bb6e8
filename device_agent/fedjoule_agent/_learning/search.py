"""Choose which of many settings to try, so that a few trials find the whole front.

The front is the lower convex hull of power against speed, from which every plan is mixed. For a
range of deadlines, the search asks how much each setting may save on the plan that the settings
tried so far allow, and tries the one that promises the most in all. It does no I/O, and draws no
random numbers.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np

from fedjoule._fleet.setting import Setting
from fedjoule._types import Bools, Floats, Indices
from fedjoule_agent._learning.surrogate import Belief, Surrogate

DEFAULT_TRIALS = 30
# As multiples of the shortest time.
_DEADLINES = (1.1, 1.2, 1.3, 1.5, 3.0)
# How much the front of energy above idle counts, beside that of all the energy.
_ABOVE_IDLE_WEIGHT = 0.5
# The share of a spread that counts as hope. One noisy reading reveals only part of it.
_DARING = 0.6


class Trial(NamedTuple):
    """What was read at a setting. The power is the meter's whole reading."""

    setting: Setting
    samples_per_second: float
    power_watts: float


class _Edge(NamedTuple):
    """The two corners that a plan mixes to reach the `needed` speed. The slower may be idling."""

    slow: Trial
    fast: Trial
    needed: float
    weight: float


class Search:
    """A search among `settings`, all of which have values for the same knobs."""

    def __init__(self, settings: Sequence[Setting], idle_watts: float | None = None) -> None:
        self.settings = list(settings)
        self.idle_watts = idle_watts
        self.trials: list[Trial] = []
        self._rows = {setting: row for row, setting in enumerate(self.settings)}
        values = np.array(self.settings, dtype=np.float64)
        varies = np.ptp(values, axis=0) > 0
        self._shares = values[:, varies] / values[:, varies].max(axis=0)
        self._surrogate = Surrogate(list(compress(Setting._fields, varies)), self._shares)
        self._is_open = np.ones(len(self.settings), dtype=bool)
        self._beliefs: tuple[Belief, Belief] | None = None

    def __contains__(self, setting: Setting) -> bool:
        return setting in self._rows and bool(self._is_open[self._rows[setting]])

    @property
    def highest(self) -> Setting:
        """The setting with its knobs turned furthest up."""
        return self.settings[int(np.where(self._is_open, self._shares.sum(axis=1), -1).argmax())]

    def record(self, trial: Trial) -> None:
        self.trials.append(trial)
        self._beliefs = None

    def replace_trials(self, trials: Sequence[Trial]) -> None:
        self.trials, self._beliefs = list(trials), None

    def rule_out(self, setting: Setting) -> None:
        """Never suggest this setting again, as when the device refused it."""
        self._is_open[self._rows[setting]] = False

    def suggest(self, least_speed: float = 0.0) -> Setting | None:
        """The most promising untried setting that is likely to reach `least_speed`, if any."""
        if not self.trials:
            return self.highest if self._is_open.any() else None
        seconds, power = self._believed()
        allowed: Bools = self._is_open & (np.exp(-seconds.mean - seconds.spread) >= least_speed)
        allowed[self._tried_rows()] = False
        if not allowed.any():
            return None
        rows = _hopeful(np.flatnonzero(allowed), seconds, power)
        return self.settings[int(rows[self._promise(rows).argmax()])]

    def expected(self, setting: Setting, caution: float = 0.0) -> Trial:
        """The reading to expect, with the speed lowered by `caution` standard deviations."""
        (seconds, power), row = self._believed(), self._rows[setting]
        speed = math.exp(-seconds.mean[row] - caution * seconds.spread[row])
        return Trial(setting, speed, math.exp(power.mean[row]))

    def table(self) -> list[Trial]:
        """Each setting that was tried, slowest first, with its noise evened out by the others."""
        tried = {trial.setting for trial in self.trials if trial.setting in self}
        return sorted(map(self.expected, tried), key=lambda trial: trial.samples_per_second)

    def _tried_rows(self) -> list[int]:
        return [self._rows[trial.setting] for trial in self.trials]

    def _believed(self) -> tuple[Belief, Belief]:
        if self._beliefs is None:
            speeds, watts = np.array([trial[1:] for trial in self.trials]).T
            self._beliefs = self._surrogate.predict(np.array(self._tried_rows()), speeds, watts)
        return self._beliefs

    def _promise(self, rows: Indices) -> Floats:
        """The share of a plan's energy that each setting may save, summed over deadlines."""
        seconds, power = self._believed()
        speed, watts = np.exp(-seconds.mean[rows]), np.exp(power.mean[rows])
        promise = np.zeros(len(rows))

        @cache
        def variances_beside(corner: Setting) -> tuple[Floats, Floats]:
            """What a setting has in common with the corner that it would replace gains nothing."""
            row = self._rows[corner]
            return (
                speed**2 * seconds.variance_beside(rows, row),
                watts**2 * power.variance_beside(rows, row),
            )

        for edge in self._edges():
            slow, fast, needed, weight = edge
            slope, is_fast = _slope(slow, fast), speed > needed
            plan_watts = slow.power_watts + slope * (needed - slow.samples_per_second)
            speed_variance, watts_variance = np.where(
                is_fast, variances_beside(fast.setting), variances_beside(slow.setting)
            )
            spread = _DARING * np.sqrt(watts_variance + slope**2 * speed_variance)
            gain = _expected_gain(plan_watts + slope * (speed - needed) - watts, spread)
            # The share of the time that it would get, in a mix with the corner opposite.
            other = np.where(is_fast, slow.samples_per_second, fast.samples_per_second)
            share = np.abs(needed - other) / np.maximum(np.abs(speed - other), 1e-9 * needed)
            promise += weight / plan_watts * share * gain
        return promise

    def _edges(self) -> Iterator[_Edge]:
        """The plan for each deadline, under each objective, from the settings that were tried."""
        table, objectives = self.table(), [(0.0, 1.0)]
        if self.idle_watts:
            objectives.append((self.idle_watts, _ABOVE_IDLE_WEIGHT))
        for idle_watts, weight in objectives:
            corners = front(table, idle_watts)
            pairs = list(pairwise([Trial(corners[0].setting, 0.0, idle_watts), *corners]))
            for deadline in _DEADLINES:
                needed = corners[-1].samples_per_second / deadline
                slow, fast = next(pair for pair in pairs if pair[1].samples_per_second >= needed)
                yield _Edge(slow, fast, needed, weight)


def _hopeful(rows: Indices, seconds: Belief, power: Belief) -> Indices:
    """Those that, at their best, no other of `rows` is expected to beat in speed and in power."""
    order = rows[np.argsort(seconds.mean[rows])]
    least_power = np.append(np.inf, np.minimum.accumulate(power.mean[order]))
    faster = np.searchsorted(seconds.mean[order], (seconds.mean - _DARING * seconds.spread)[rows])
    return rows[(power.mean - _DARING * power.spread)[rows] <= least_power[faster]]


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


def _expected_gain(mean: Floats, spread: Floats) -> Floats:
    """The mean of max(x, 0) for a normal x. A softplus is within 0.02 spreads of it."""
    gain: Floats = spread * np.logaddexp(0.0, 1.75 * mean / spread) / 1.75
    return gain
