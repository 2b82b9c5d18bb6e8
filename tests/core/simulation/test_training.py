"""A large fleet trains in columns, and a small one device by device. Both must agree."""

import numpy as np
import pytest

from fedjoule._simulation.training import MANY_DEVICES, FleetTraining
from support.planning.rounds import first_round
from support.planning.scenarios import random_scenario


@pytest.mark.parametrize("policy", ["joint-tdma", "joint-noma", "comm-only-tdma", "governor"])
@pytest.mark.parametrize("measured", [False, "mixed"])
def test_a_device_trains_the_same_in_a_crowd_as_alone(policy, measured):
    count = MANY_DEVICES + 8
    scenario = random_scenario(1, count, measured).replace(deadline="2x")
    assignments = first_round(scenario, policy).assignments
    # From far quicker than planned to so slow that every pace runs out.
    slowdown = np.random.default_rng(0).lognormal(0, 1.2, count)
    crowd = FleetTraining(assignments, slowdown)
    for row, assignment in enumerate(assignments):
        alone = FleetTraining([assignment], slowdown[[row]])
        expected = alone.cost(0, assignment.local_steps, True)
        assert crowd.cost(row, assignment.local_steps, True) == pytest.approx(expected, rel=1e-9)
