"""No plan goes below a device's least transmit power, and the joint policies stay the best."""

import numpy as np
import pytest

import fedjoule
from fedjoule import InputError, Plan, Policy
from fedjoule._extensions import plugin_names
from support.planning import general_solvers
from support.planning.scenarios import paper_scenario, random_scenario
from support.planning.wide_scenarios import KINDS, OBJECTIVES, any_scenario


def with_floors(scenario, seed):
    """Some devices have none, some a floor, and some a fixed power."""
    devices = scenario.devices
    shares = np.random.default_rng(seed).choice([0, 0.01, 0.1, 0.3, 0.7, 1], len(devices))
    shares[0] = shares[0] or 0.5
    floors = shares * devices.max_power_watts
    return scenario.with_devices(devices.with_columns(min_power_watts=floors))


@pytest.mark.parametrize("name", plugin_names("fedjoule.policies"))
def test_every_policy_keeps_to_the_floor_by_itself(name):
    for seed in range(12):
        scenario = with_floors(any_scenario(seed, 1 + seed % 5), seed)
        try:
            adopted = fedjoule.plan(scenario, name)
        except fedjoule.InfeasibleError:
            continue
        assert (adopted.power_watts >= scenario.devices.min_power_watts)[
            adopted.local_steps > 0
        ].all()
        own = fedjoule._extensions.load_policy(name, scenario).plan(scenario)
        assert [found for found in fedjoule.verify(own) if found.constraint == "power"] == []


@pytest.mark.parametrize("solver", ["conic", "ellipsoid"])
@pytest.mark.parametrize("name", ["joint-tdma", "joint-noma"])
def test_the_reference_solvers_plans_are_raised_and_their_bounds_hold(name, solver):
    scenario = paper_scenario(431).replace(min_power="1 mW")
    plan = fedjoule.plan(scenario, name, solver=solver)
    assert plan.power_watts.min() >= 1e-3
    best_joules = fedjoule.plan(scenario, name).objective_joules
    assert plan.lower_bound_joules <= best_joules <= plan.objective_joules


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("name", ["joint-tdma", "joint-noma", "pipelined-tdma"])
def test_the_best_plan_within_the_floors_is_found(name, seed):
    free = random_scenario(seed, 3, KINDS[seed % 3], objective=OBJECTIVES[seed // 3])
    plan = fedjoule.plan(scenario := with_floors(free, seed), name)
    if name == "pipelined-tdma":
        least = general_solvers.pipelined_joules(scenario, plan.upload_start_seconds.argsort())
    else:
        least = general_solvers.common_training_joules(scenario, plan.access)
    assert plan.objective_joules == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("name", ["joint-tdma", "joint-noma", "comm-only-tdma", "joint-fdma"])
def test_a_floor_that_is_not_reached_changes_nothing(name):
    free = fedjoule.plan(paper_scenario(), name)
    low = fedjoule.plan(paper_scenario().replace(min_power="1e-9 W"), name)
    assert np.array_equal(free.power_watts, low.power_watts)
    assert np.array_equal(free.upload_seconds, low.upload_seconds)


@pytest.mark.parametrize("name", ["joint-tdma", "joint-noma"])
def test_a_large_fleet_keeps_to_its_floors(name):
    scenario = with_floors(random_scenario(1, 400), 1)
    assert (fedjoule.plan(scenario, name).power_watts >= scenario.devices.min_power_watts).all()


class Quiet(Policy):
    access = "tdma"

    def plan(self, scenario):
        return Plan.build(scenario, power_watts=5e-4)


def test_the_verifier_names_a_power_below_the_floor_and_an_older_policy_is_raised_to_it():
    scenario = paper_scenario(431).replace(min_power=[0, 0, 1e-3])
    (violation,) = fedjoule.verify(below := Quiet().plan(scenario))
    assert (violation.device, violation.constraint) == ("far", "power")
    assert violation.excess == pytest.approx(5e-4)
    raised = fedjoule.plan(scenario, Quiet)
    assert raised.power_watts.tolist() == [5e-4, 5e-4, 1e-3]
    assert (raised.upload_seconds < below.upload_seconds).tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"min_power": "5 dBm"}, "min_power: it is above max_power"),
        ({"max_power": "0.5 mW"}, "min_power: it is above max_power"),
        ({"min_power": 5}, "min_power.*unit"),
    ],
)
def test_a_floor_that_cannot_be_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        paper_scenario().replace(min_power="1 mW").replace(**change)
