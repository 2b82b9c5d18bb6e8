"""The least energy to an accuracy: work and bytes are decisions too."""

import math
from numbers import Real

import numpy as np

from fedjoule import InputError, Plan, Policy, Scenario
from fedjoule._model import require_feasible
from fedjoule._plans import USUAL_WORK_CORRECTION
from fedjoule._types import Compression, Floats
from fedjoule_plugins._balanced.fixed_work import owed_steps, shared_steps
from fedjoule_plugins._balanced.rounds import RoundModel
from fedjoule_plugins._balanced.schedule import schedule
from fedjoule_plugins._balanced.to_target import efficient_steps, fast_devices_alone

_USUAL_USEFUL_STEPS = 3
# Uneven work slows learning a little, so it must save this much.
_WORTHWHILE = 0.98
_BISECTIONS = 30


class Balanced(Policy):
    """Choose each device's work and bits too; fast devices do more, and all upload when ready.

    `work_correction` is as in `Plan.build`. The other options matter only with a target accuracy.
    `useful_steps` is where more local steps stop paying, in that a round of so many does half of
    what as many rounds of one would; by default 3, or the scenario's steps if those are more.
    With `fast_first` false, slow devices train from the first round on.
    """

    access = "tdma"
    plans_transfers = True
    _usual_compression = "auto"

    def __init__(
        self,
        work_correction: float = USUAL_WORK_CORRECTION,
        useful_steps: float | None = None,
        fast_first: bool = True,
    ) -> None:
        if not (_is_number(work_correction) and 0 <= work_correction <= 1):
            raise InputError(f"work_correction is {work_correction!r}; give a number from 0 to 1")
        if not (useful_steps is None or (_is_number(useful_steps) and 0 < useful_steps <= 1e8)):
            raise InputError(f"useful_steps is {useful_steps!r}; give a number above 0, up to 1e8")
        if not isinstance(fast_first, bool):
            raise InputError(f"fast_first is {fast_first!r}; give true or false")
        self.work_correction, self.useful_steps = float(work_correction), useful_steps
        self.fast_first = fast_first

    def plan(self, scenario: Scenario) -> Plan:
        require_feasible(scenario, self.min_duration_seconds(scenario), self._usual_compression)
        model = RoundModel.of(scenario, _compression(scenario))
        period_seconds = scenario.period_seconds
        fitting = [s for s in self._choices(scenario, model) if model.seconds(s) <= period_seconds]
        if not fitting:
            return self._with_fewer_bits(scenario, model)
        first, *others = (self._schedule(scenario, model, steps) for steps in fitting)
        cheaper = [p for p in others if p.objective_joules < _WORTHWHILE * first.objective_joules]
        return cheaper[0] if cheaper else first

    def min_duration_seconds(self, scenario: Scenario) -> float:
        model = RoundModel.of(scenario, _compression(scenario)).with_uploads_cut_to(0.0)
        return scenario.rounds * model.seconds(_quickest_steps(scenario, model))

    def _choices(self, scenario: Scenario, model: RoundModel) -> list[Floats]:
        """The steps that are worth a schedule, the evenest first."""
        if scenario.target_accuracy is not None:
            trains = fast_devices_alone(scenario, model) if self.fast_first else None
            if trains is None:
                trains = np.ones(len(scenario.devices), dtype=bool)
            useful_steps = self.useful_steps or max(_USUAL_USEFUL_STEPS, scenario.local_steps)
            return [efficient_steps(scenario, model, trains, useful_steps, self.work_correction)]
        if owed := owed_steps(scenario, model):
            steps = shared_steps(model, scenario.local_steps + owed)
            if model.seconds(steps) <= scenario.period_seconds:
                return [steps]
        even, shared = _even_steps(scenario), shared_steps(model, scenario.local_steps)
        return [even] if np.array_equal(even, shared) else [even, shared]

    def _with_fewer_bits(self, scenario: Scenario, whole: RoundModel) -> Plan:
        """Cut the longest uploads, and no further than the deadline asks."""
        steps = _quickest_steps(scenario, whole.with_uploads_cut_to(0.0))
        fits, overruns = 0.0, float(whole.upload_seconds.max())
        for _ in range(_BISECTIONS):
            middle = (fits + overruns) / 2
            if whole.with_uploads_cut_to(middle).seconds(steps) <= scenario.period_seconds:
                fits = middle
            else:
                overruns = middle
        model = whole.with_uploads_cut_to(fits)
        is_cut = model.upload_seconds < whole.upload_seconds
        bits = np.where(is_cut, model.upload_seconds / model.seconds_per_bit, math.inf)
        return self._schedule(scenario, model, steps, bits if is_cut.any() else None)

    def _schedule(
        self, scenario: Scenario, model: RoundModel, steps: Floats, bits: Floats | None = None
    ) -> Plan:
        return schedule(
            scenario,
            model,
            steps,
            update_bits=bits,
            compression=_compression(scenario),
            work_correction=self.work_correction,
            stops_on_time=True,
        )


def _compression(scenario: Scenario) -> Compression:
    return scenario.compression or Balanced._usual_compression


def _even_steps(scenario: Scenario) -> Floats:
    return np.full(len(scenario.devices), float(scenario.local_steps))


def _quickest_steps(scenario: Scenario, model: RoundModel) -> Floats:
    """Those of the shortest round in which every device trains."""
    if scenario.target_accuracy is not None:
        return 1 / model.batches
    return min(_even_steps(scenario), shared_steps(model, scenario.local_steps), key=model.seconds)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
