"""Learn a device's table from its rounds: one trial a round, within the time that it is lent.

It does no I/O. It is told what each round was like, and says how the next should run.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fedjoule._control import Assignment, ComputeStep
from fedjoule._model import Setting
from fedjoule_agent._learning.drift import Drift
from fedjoule_agent._learning.search import DEFAULT_TRIALS, Search, Trial, front

# A round is a reading of a setting if it spent this share of its time there.
_LEAST_SHARE = 0.5
# A trial is chosen to fill at least this share, with the fastest setting for the rest.
_PLANNED_SHARE = 0.75
# Trials keep this share of their time in hand, for the error in the fastest setting's speed.
_MARGIN = 0.04
# The standard deviations by which a trial may be slower than expected and still end on time.
_CAUTION = 2.5
# After a drift, this many corners of the front are tried again, to see if its shape still holds.
_CHECKS = 4
_SURPRISE = math.log(1.15)
# Time for settings this much slower than any that was tried is a reason to try some more.
_NEW_GROUND = 1.5
_TRIALS_ON_NEW_GROUND = 6


class RoundReading(NamedTuple):
    """One round's training: the seconds at each setting, the samples done, and the mean power."""

    seconds: dict[Setting, float]
    samples: float
    watts: float


class Learner:
    """`trials` are readings that it starts from, and `trials_left` how many more to take."""

    def __init__(
        self,
        settings: Sequence[Setting],
        idle_watts: float | None,
        trials: Sequence[Trial] = (),
        trials_left: int = DEFAULT_TRIALS,
        slowest_allowed: float | None = 1.0,
    ) -> None:
        self.search = Search(settings, idle_watts)
        self.search.replace_trials([trial for trial in trials if trial.setting in self.search])
        self.trials_left = trials_left
        # The most time that a trial was ever lent, as a multiple of the shortest. None is no limit.
        self.slowest_allowed = slowest_allowed
        # The factors in speed and in power of the latest drift, until the next round is seen.
        self.drift: tuple[float, float] | None = None
        self._drifts = Drift(), Drift()
        self._to_check: list[Setting] = []
        self._checked: list[Trial] = []
        # Of those from the table, in the logarithms of speed and of power, summed.
        self._departures = np.zeros(2)
        self._trying: Setting | None = None

    def steer(
        self, assignment: Assignment, samples: float, switch_seconds: float = 0.0
    ) -> Assignment:
        """The assignment as it is, or with a trial in place of its steps. `samples` is its work."""
        self._trying = None
        if (allowed_seconds := assignment.trial_seconds) is None:
            return assignment
        if not self.search.trials:
            self._trying = self.search.highest
            steps = [ComputeStep.at(self._trying, allowed_seconds)]
        else:
            seconds = allowed_seconds * (1 - _MARGIN) - 2 * switch_seconds
            fastest = self.search.table()[-1]
            least_speed = samples / seconds if seconds > 0 else math.inf
            self._trying = self._choose(least_speed, fastest.samples_per_second)
            if self._trying is None:
                return assignment
            steps = self._guarded(self._trying, fastest, samples, seconds)
        return replace(assignment, compute=tuple(steps), adapts=False)

    def observe(self, reading: RoundReading) -> bool:
        """Learn from a round that ran as `steer` said. Returns whether the table has changed."""
        trying, self._trying, self.drift = self._trying, None, None
        if not all(setting in self.search for setting in reading.seconds):
            return False
        if trying is not None and (trial := self._reading_at(trying, reading)):
            self._record(trial)
            return True
        if trying is not None:
            # Too slow to fill even half of the round. Trying it again would show no more.
            self._to_check = [setting for setting in self._to_check if setting != trying]
            if all(trial.setting != trying for trial in self.search.trials):
                self.search.rule_out(trying)
            self.trials_left -= 1
            return False
        return bool(self.search.trials) and self._follow_drift(reading)

    def samples_in(self, seconds: dict[Setting, float]) -> float:
        """The work that the table expects of this much time at each setting."""
        return sum(self.search.expected(s).samples_per_second * t for s, t in seconds.items())

    def _choose(self, least_speed: float, top_speed: float) -> Setting | None:
        for setting in self._to_check:
            speed = self.search.expected(setting).samples_per_second
            if speed >= min(least_speed, top_speed):
                return setting
        self._to_check = []
        allowed, so_far = top_speed / least_speed, self.slowest_allowed
        if self.trials_left <= 0 and so_far and allowed > _NEW_GROUND * so_far:
            self.trials_left = _TRIALS_ON_NEW_GROUND
        if self.trials_left <= 0:
            return None
        self.slowest_allowed = max(so_far or 1.0, allowed)
        # Plans also mix in settings that are too slow for a whole round, so those are tried too.
        return self.search.suggest(top_speed - (top_speed - least_speed) / _PLANNED_SHARE)

    def _guarded(
        self, setting: Setting, fastest: Trial, samples: float, seconds: float
    ) -> list[ComputeStep]:
        """The trial, for as long as going flat out after it would still end on time."""
        least_speed = self.search.expected(setting, _CAUTION).samples_per_second
        spare_samples = fastest.samples_per_second * seconds - samples
        lag = fastest.samples_per_second - least_speed
        trial_seconds = min(spare_samples / lag, seconds) if lag > 0 else seconds
        steps = [(setting, trial_seconds), (fastest.setting, samples / fastest.samples_per_second)]
        return [ComputeStep.at(*step) for step in steps if step[1] > 0]

    def _reading_at(self, setting: Setting, reading: RoundReading) -> Trial | None:
        """What is left of the round's work and energy, less those expected of its other steps."""
        whole_seconds = sum(reading.seconds.values())
        seconds, samples = reading.seconds.get(setting, 0.0), reading.samples
        if seconds < _LEAST_SHARE * whole_seconds:
            return None
        joules = reading.watts * whole_seconds
        for other, other_seconds in reading.seconds.items():
            if other != setting:
                _, speed, watts = self.search.expected(other)
                samples, joules = samples - speed * other_seconds, joules - watts * other_seconds
        if samples <= 0 or joules <= 0:
            return None
        return Trial(setting, samples / seconds, joules / seconds)

    def _record(self, trial: Trial) -> None:
        if trial.setting not in self._to_check:
            self.trials_left -= 1
            self.search.record(trial)
            return
        self._to_check.remove(trial.setting)
        self._checked.append(trial)
        departure = np.log(np.divide(trial[1:], self.search.expected(trial.setting)[1:]))
        self._departures += departure
        # Noise adds up as the root of the count, so smaller departures tell if they go one way.
        pooled = self._departures / math.sqrt(len(self._checked))
        if np.abs([departure, pooled]).max() < _SURPRISE:
            self.search.record(trial)
            return
        # The table has changed its shape, as when heat holds only the top clocks back.
        self.search.replace_trials(self._checked)
        self._to_check, self.trials_left = [], DEFAULT_TRIALS

    def _follow_drift(self, reading: RoundReading) -> bool:
        seconds = reading.seconds
        joules = sum(self.search.expected(s).power_watts * t for s, t in seconds.items())
        ratios = (
            reading.samples / self.samples_in(seconds),
            reading.watts * sum(seconds.values()) / joules,
        )
        factors = [drift.see(ratio) for drift, ratio in zip(self._drifts, ratios, strict=True)]
        if factors == [None, None]:
            return False
        # The one that is not yet sure has often moved too, and this round is the best guess at it.
        speed, power = (factor or ratio for factor, ratio in zip(factors, ratios, strict=True))
        self.drift, self._drifts, self._checked = (speed, power), (Drift(), Drift()), []
        self._departures = np.zeros(2)
        self.search.replace_trials(
            [
                Trial(s, v * speed, w * power)
                for s, v, w in self.search.trials[-2 * DEFAULT_TRIALS :]
            ]
        )
        corners = [corner.setting for corner in reversed(front(self.search.table()))]
        self._to_check = corners[:: math.ceil(len(corners) / _CHECKS)]
        return True
