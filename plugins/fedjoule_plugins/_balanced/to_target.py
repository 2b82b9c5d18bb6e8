"""With a target: choose who trains, and how much, for the most learning from a joule.

The rounds that a target takes go roughly as 1/steps + 1/useful_steps (Luo et al., "Cost-Effective
Federated Learning Design", INFOCOM 2021). So cheap transfers call for short rounds.
"""

from itertools import pairwise

import numpy as np

from fedjoule import Scenario
from fedjoule._model import top_speed
from fedjoule._plans import reference_steps
from fedjoule._types import Bools, Floats
from fedjoule_plugins._balanced.rounds import RoundModel

# The fast devices hold at least this share of the samples, and some other is this much slower.
_LEAST_FAST_SHARE = 1 / 3
_ALIKE, _SLOW = 1.5, 2.0
# They go on alone while two rounds close this share of the gap to the target.
_LEAST_PROGRESS = 0.2
_MOST_UNEVEN = 8
_LENGTHS_TRIED = 32


def fast_devices_alone(scenario: Scenario, model: RoundModel) -> Bools | None:
    """The fast devices, for as long as they make headway without the others. After that, None.

    Early rounds learn what any data teaches, so the slow devices' is not yet worth waiting for.
    """
    pace = 1 / top_speed(scenario.devices)
    order = np.argsort(pace, kind="stable")
    typical = pace[order[model.weight[order].cumsum().searchsorted(_LEAST_FAST_SHARE)]]
    is_fast: Bools = pace <= _ALIKE * typical
    if pace.max() < _SLOW * pace[is_fast].max() or _share_of_run(scenario) > 0.5:
        return None
    slow = {scenario.devices.ids[row] for row in np.flatnonzero(~is_fast).tolist()}
    accuracies = []
    for record in reversed(scenario.history):
        trained = zip(record.ids, (record.local_steps != 0).tolist(), strict=True)
        if record.accuracy is None or any(did and id in slow for id, did in trained):
            return None
        accuracies.append(record.accuracy)
    if len(accuracies) < 3:
        return is_fast
    latest, before = max(accuracies[:2]), max(accuracies[2:])
    # An app that reports more than 1 reports percent.
    gap = (scenario.target_accuracy or 1.0) * (100 if max(accuracies) > 1 else 1) - before
    return is_fast if latest - before >= _LEAST_PROGRESS * gap > 0 else None


def efficient_steps(
    scenario: Scenario, model: RoundModel, trains: Bools, useful_steps: float, correction: float
) -> Floats:
    """The best steps that fit the period, or else the least that these devices can do."""
    least = trains / model.batches
    # Should the target stay out of reach, the run still ends with about the scenario's work.
    least_mean = 4 * scenario.local_steps * _share_of_run(scenario) ** 3
    shortest, gap_seconds = model.seconds(least), _gap_seconds(scenario)
    longest = model.seconds(np.where(trains, max(2 * useful_steps, least_mean), 0.0))
    longest = max(min(longest, scenario.period_seconds), shortest)

    def rank(steps: Floats) -> tuple[float, float]:
        done, weight = steps[trains], model.weight[trains] / model.weight[trains].sum()
        learnt = weight @ (done * (reference_steps(done, weight, correction) / done) ** correction)
        joules = model.joules(steps, gap_seconds) * (1 / learnt + 1 / useful_steps)
        return max(least_mean - float(weight @ done), 0.0), joules

    choices = {least.tobytes(): least}
    for seconds in np.geomspace(shortest, longest, _LENGTHS_TRIED).tolist():
        steps = np.maximum(model.steps_within(seconds, trains), least)
        slowest = steps[trains].min()
        # Slots are staggered, which is no reason to give like devices unlike work.
        for most in (slowest, _MOST_UNEVEN * slowest):
            choice = np.maximum(np.minimum(steps, model.rounded_down(most)), least)
            if choice.tobytes() not in choices and model.seconds(choice) <= scenario.period_seconds:
                choices[choice.tobytes()] = choice
    return min(choices.values(), key=rank)


def _share_of_run(scenario: Scenario) -> float:
    """How far through the most rounds the middle of this one is."""
    done = scenario.history[-1].round if scenario.history else 0
    return (done + 0.5) / (done + scenario.rounds)


def _gap_seconds(scenario: Scenario) -> float:
    """The usual time between one round's last upload and the next one's first download."""
    gaps = [
        later.start_seconds + later.setup_seconds - earlier.start_seconds - earlier.duration_seconds
        for earlier, later in pairwise(scenario.history)
    ]
    gaps = [gap for gap in gaps if gap >= 0]
    return float(np.median(gaps)) if gaps else 0.0
