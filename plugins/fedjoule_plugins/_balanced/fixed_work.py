"""Without a target: share the scenario's work so that fast devices do not wait for slow ones."""

import numpy as np

from fedjoule import Scenario
from fedjoule._types import Floats
from fedjoule_plugins._balanced.rounds import RoundModel

# Each device does between these multiples of the scenario's steps, so that all data counts.
_LEAST_SHARE, _MOST_SHARE = 0.25, 2.0
_ROUNDS_TO_MAKE_UP = 4
_BISECTIONS = 40
_NEARLY = 1 - 1e-9


def shared_steps(model: RoundModel, mean_steps: float) -> Floats:
    """The steps with this mean, weighted by samples, that end a round soonest."""
    least = model.rounded_up(_LEAST_SHARE * mean_steps)
    most, everyone = model.rounded_up(_MOST_SHARE * mean_steps), np.ones(len(least), dtype=bool)
    if model.weight @ least >= mean_steps * _NEARLY:
        return least
    too_short, enough = (
        0.0,
        model.seconds(most) + float((model.download_seconds + model.upload_seconds).sum()),
    )
    below, above = least, most
    for _ in range(_BISECTIONS):
        middle = (too_short + enough) / 2
        steps = np.clip(model.steps_within(middle, everyone), least, most)
        if model.weight @ steps >= mean_steps * _NEARLY:
            enough, above = middle, steps
        else:
            too_short, below = middle, steps
    # Several devices may gain a step at the same moment. Take only as many as the work needs.
    gains = model.weight * (above - below)
    lacking = mean_steps * _NEARLY - model.weight @ below
    return np.where(gains.cumsum() - gains < lacking, above, below)


def owed_steps(scenario: Scenario, model: RoundModel) -> float:
    """What this round should add to the mean steps, for work that earlier ones left undone."""
    weight_of = dict(zip(scenario.devices.ids, model.weight.tolist(), strict=True))
    owed = 0.0
    for record in scenario.history:
        weight = np.array([weight_of.get(device_id, 0.0) for device_id in record.ids])
        steps = np.where(record.delivered, record.local_steps, 0.0)
        if weight.any() and not np.isnan(steps).any():
            owed += scenario.local_steps - weight @ steps / weight.sum()
    owed /= min(scenario.rounds, _ROUNDS_TO_MAKE_UP)
    return min(owed, scenario.local_steps / 2) if owed > 1e-6 else 0.0
