"""Let a real device learn its table while it trains, and save what it has learnt."""

import logging
import os
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from statistics import median
from typing import NamedTuple

from fedjoule import FedjouleError, Setting
from fedjoule._control import Assignment
from fedjoule_agent._hardware.knobs import all_settings, useful_knobs
from fedjoule_agent._hardware.meter_check import mean_watts
from fedjoule_agent._hardware.profile import Point, Profile, Progress, save_profile
from fedjoule_agent._hardware.real import RealHardware
from fedjoule_agent._learning.learner import Learner, RoundReading
from fedjoule_agent._learning.search import DEFAULT_TRIALS, Trial
from fedjoule_agent.drivers._gpu import a_child_holds_gpu
from fedjoule_proto._wire import specs_to_wire
from fedjoule_proto.v1.agent_pb2 import EnergyReport, Outcome

_log = logging.getLogger(__name__)

# Shorter training says too little, and a meter needs a few of its own periods.
_LEAST_SECONDS = 1.0
_LEAST_PERIODS = 5
_LEAST_COVERAGE = 0.9
# After this many trials in a row without a reading, the device follows its plans.
_MOST_UNREAD = 3
# No table may have a power below the idle power, which one noisy reading could bring about.
_MOST_IDLE_SHARE = 0.98
_SWITCHES_KEPT = 50


class Training(NamedTuple):
    """What one round's training was like."""

    seconds: dict[Setting, float]
    # How long each change of setting took.
    switches_seconds: list[float]
    steps: float
    # The app's own count, if it gave one.
    samples: float | None
    # False for a first use, which loads the app's data, and where a setting did not hold.
    is_typical: bool


class Learning:
    """What a task tells of its round. This one learns nothing, as suits an emulated device."""

    def start(self) -> None:
        """Call it once, while the device is at rest."""

    def start_over(self) -> None:
        """The hardware now follows another app."""

    def steer(self, assignment: Assignment) -> Assignment:
        return assignment

    def finish(self, training: Training, report: EnergyReport | None, outcome: Outcome) -> None:
        """Learn from the round that was last steered, and put any new specs into its outcome."""


class LearningFromRounds(Learning):
    def __init__(self, hardware: RealHardware) -> None:
        self._hardware = hardware
        meter, survey = hardware.meter, hardware.survey
        self._least_seconds = max(_LEAST_SECONDS, _LEAST_PERIODS * meter.resolution_seconds)
        self._idle_watts: float | None = survey.specs().get("idle_power_watts")
        self.start_over()

    def start_over(self) -> None:
        hardware, survey = self._hardware, self._hardware.survey
        self._trains_on_gpu = survey.trains_on_gpu
        self._learner: Learner | None = None
        # The hardware's revision that the learner was made for, and that which was last reported.
        self._made_for = self._reported = hardware.revision
        # That of the round at hand, if the learner has seen it.
        self._assignment: Assignment | None = None
        self._is_trial = False
        self._last: Training | None = None
        self._unread = 0
        self._switches_seconds: deque[float] = deque(maxlen=_SWITCHES_KEPT)
        # A calibration is never written over for a change that may pass, such as another load.
        self._saves = not (
            survey.has_whole_profile and survey.profile and not survey.profile.learnt
        )

    def start(self) -> None:
        if self._idle_watts is None and self._hardware.survey.can_learn:
            # A third party's driver may raise anything, and the run's own metering will say so.
            with suppress(Exception):
                self._idle_watts = mean_watts(self._hardware.meter)

    def steer(self, assignment: Assignment) -> Assignment:
        self._assignment, self._is_trial = None, False
        if self._last is None or sum(self._last.seconds.values()) < self._least_seconds:
            return assignment
        steered = assignment
        with self._never_failing():
            if assignment.trial_seconds is not None and (learner := self._learner_for(assignment)):
                samples = assignment.local_steps * self._samples_in_a_step(self._last, assignment)
                steered = learner.steer(assignment, samples, self._switch_seconds)
                self._assignment, self._is_trial = assignment, steered is not assignment
        return steered

    def finish(self, training: Training, report: EnergyReport | None, outcome: Outcome) -> None:
        assignment, self._last = self._assignment, training
        self._switches_seconds += training.switches_seconds
        if self._is_trial:
            # It would be reckoned by a table that lacks the setting.
            outcome.ClearField("slowdown")
        if assignment and self._learner is not None and self._made_for == self._hardware.revision:
            with self._never_failing():
                self._observe(self._learner, assignment, training, _mean_watts(report), outcome)
        if self._reported != self._hardware.revision:
            self._reported = self._hardware.revision
            outcome.specs.CopyFrom(specs_to_wire(self._hardware.reported_specs()))

    @contextmanager
    def _never_failing(self) -> Iterator[None]:
        """Readings that the model cannot be fitted to must not cost a round."""
        try:
            yield
        except (ArithmeticError, LookupError, ValueError) as error:
            self._learner, self._unread = None, _MOST_UNREAD
            _log.warning("This device stops learning its table, since that failed: %r", error)

    def _learner_for(self, assignment: Assignment) -> Learner | None:
        hardware, survey = self._hardware, self._hardware.survey
        if not survey.can_learn or self._idle_watts is None or self._unread >= _MOST_UNREAD:
            self._learner = None
        elif self._learner is None or self._made_for != hardware.revision:
            # A scenario's table is the user's word, unless it may have come from a stale profile.
            is_wanted = survey.profile or survey.profile_problem or not assignment.has_listed_table
            self._learner = self._new_learner() if is_wanted else None
            self._made_for = hardware.revision
        return self._learner

    def _new_learner(self) -> Learner | None:
        survey = self._hardware.survey
        if survey.config.trains_on_gpu is None and survey.profile is None:
            self._trains_on_gpu = self._trains_on_gpu or a_child_holds_gpu()
        knobs = useful_knobs(self._hardware.knobs.values(), self._trains_on_gpu)
        settings = all_settings(self._hardware.cpu, knobs)
        if survey.profile and not self._hardware.cpu.controllable:
            # The frequency is then only a name, which need not be the same at each start.
            hertz = survey.profile.points[0].frequency_hertz
            settings = [setting._replace(frequency_hertz=hertz) for setting in settings]
        if len(settings) < 2 or (self._trains_on_gpu and not knobs):
            return None
        if (profile := survey.profile) is not None and survey.has_whole_profile:
            progress = profile.learnt or Progress(0, None)
            trials = [Trial(p.setting, p[1], p[2] or 0) for p in profile.trials or profile.points]
            learner = Learner(settings, self._idle_watts, trials, *progress)
            if learner.search.trials:
                return learner
            if not profile.learnt:
                return None
        _log.info(
            "this device tries up to %d of its %d settings in the rounds to come",
            *(min(DEFAULT_TRIALS, len(settings)), len(settings)),
        )
        return Learner(settings, self._idle_watts)

    def _observe(
        self,
        learner: Learner,
        assignment: Assignment,
        training: Training,
        watts: float | None,
        outcome: Outcome,
    ) -> None:
        is_long = sum(training.seconds.values()) >= self._least_seconds
        if watts is None or not (training.is_typical and is_long):
            self._unread += self._is_trial
            if self._is_trial and self._unread == _MOST_UNREAD:
                _log.warning(
                    "Rounds are too short for the meter, or settings do not hold, so this device "
                    "stops trying settings. Run `fedjoule-agent calibrate`."
                )
            return
        self._unread = 0
        samples = training.steps * self._samples_in_a_step(training, assignment)
        if not learner.observe(RoundReading(training.seconds, samples, watts)):
            return
        if learner.drift:
            _log.warning(
                "This device now trains at %.0f%% of the speed and %.0f%% of the power in its "
                "table, as heat or another load can bring about. It corrects the table.",
                *(100 * factor for factor in learner.drift),
            )
        self._adopt(learner)
        planned_samples = training.steps * assignment.device.samples
        outcome.slowdown = learner.samples_in(training.seconds) / planned_samples

    def _adopt(self, learner: Learner) -> None:
        survey, table = self._hardware.survey, learner.search.table()
        least_watts = min(trial.power_watts for trial in (*table, *learner.search.trials))
        profile = Profile(
            setting=survey.conditions,
            trains_on_gpu=self._trains_on_gpu,
            idle_watts=min(self._idle_watts or 0.0, _MOST_IDLE_SHARE * least_watts),
            points=tuple(Point.at(*trial) for trial in table),
            switch_seconds=self._switch_seconds,
            trials=tuple(Point.at(*trial) for trial in learner.search.trials),
            learnt=Progress(max(learner.trials_left, 0), learner.slowest_allowed),
        )
        if self._saves:
            self._save(profile, keeps_old=not (survey.profile and survey.profile.learnt))
        self._hardware.adopt(profile)
        self._made_for = self._hardware.revision

    def _save(self, profile: Profile, keeps_old: bool) -> None:
        path = self._hardware.survey.profile_path
        try:
            if keeps_old and os.path.lexists(path):
                path.replace(path.with_name(f"{path.name}.old"))
            save_profile(profile, path)
        except (FedjouleError, OSError) as error:
            self._saves = False
            _log.warning("What this device learns cannot be saved in %s: %s", path, error)

    def _samples_in_a_step(self, training: Training, assignment: Assignment) -> float:
        stated = self._hardware.survey.config.specs.get("samples")
        return stated or training.samples or assignment.device.samples

    @property
    def _switch_seconds(self) -> float:
        return median(self._switches_seconds or [0.0])


def _mean_watts(report: EnergyReport | None) -> float | None:
    """Over the training."""
    if report is None or report.coverage < _LEAST_COVERAGE:
        return None
    phase = next((each for each in report.phases if each.phase == "compute"), None)
    if phase is None or phase.unresolved or not (phase.joules > 0 and phase.seconds > 0):
        return None
    return phase.joules / phase.seconds
