"""`fedjoule.plan` as the gate between any policy and the devices."""

import dataclasses
import json
import pickle
import re

import numpy as np
import pytest

import fedjoule
from fedjoule import InfeasibleError, InputError, Plan, Policy, PolicyError
from support.planning.scenarios import paper_scenario


class Custom(Policy):
    """Whatever a test asks for."""

    def __init__(self, decide):
        self.decide = decide

    def plan(self, scenario):
        return self.decide(scenario)


def plan_with(decide):
    return fedjoule.plan(paper_scenario(), Custom(decide))


def test_a_policy_needs_only_a_plan_method():
    plan = plan_with(Plan.build)
    assert (plan.policy, plan.min_duration_seconds) == ("Custom", None)
    assert plan.energy_joules == pytest.approx(0.786635, abs=1e-6)


@pytest.mark.parametrize("error", [KeyError("gain"), SystemExit(0), RecursionError()])
def test_a_policy_that_raises_is_caught_with_its_line(error):
    def decide(scenario):
        raise error

    place = r"\(test_planning.py, line \d+\)"
    with pytest.raises(PolicyError, match=f"'Custom' raised {type(error).__name__}.*{place}"):
        plan_with(decide)


def test_ctrl_c_in_a_policy_is_not_swallowed():
    def decide(scenario):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        plan_with(decide)


def edited(**changes):
    return lambda scenario: dataclasses.replace(Plan.build(scenario), **changes)


@pytest.mark.parametrize(
    ("decide", "message"),
    [
        (lambda s: None, "returned None"),
        (lambda s: {"devices": []}, "returned a dict"),
        (lambda s: Plan.build(s, power_watts=1.0), r"device 'near' \[power\]"),
        (lambda s: Plan.build(s, frequency_hertz=1e9), r"device 'far' \[deadline\]"),
        (lambda s: Plan.build(s.with_devices(s.devices.take([1, 0, 2]))), "other devices"),
        (lambda s: Plan.build(s.replace(max_power="1 W")), r"\[power\]"),
        (lambda s: Plan.build(s.replace(local_steps=1)), r"\[work\]"),
        (edited(power_watts="high"), "power_watts must be numbers"),
        (edited(power_watts=np.ones(2)), r"shape \(2,\), not \(3,\)"),
        (edited(access="cdma"), "access is 'cdma'"),
        (edited(time_price_watts=float("nan")), "time_price_watts is nan"),
    ],
)
def test_a_bad_plan_is_refused(decide, message):
    with pytest.raises(PolicyError, match=f"(?s)^policy 'Custom'.*{message}"):
        plan_with(decide)


def test_a_long_list_of_violations_is_cut_short():
    with pytest.raises(PolicyError, match="and more") as caught:
        plan_with(lambda s: Plan.build(s, frequency_hertz=3e9, power_watts=1.0))
    assert str(caught.value).count("device '") == 5


def test_a_plan_made_on_a_variant_is_costed_on_the_real_scenario():
    plan = plan_with(lambda s: fedjoule.plan(s.replace(capacitance=1e-40)))
    # 60 trainings flat out, of 4.6875 s each.
    assert plan.compute_joules == pytest.approx(60 * 4.6875 * 3e-31 * 2e9**3, rel=1e-3)
    assert plan.lower_bound_joules is None


def test_a_policy_cannot_change_its_plan_once_verified():
    power = np.full(3, 2e-3)
    plan = plan_with(lambda s: Plan.build(s, power_watts=power))
    power *= 10
    assert fedjoule.verify(plan) == []
    with pytest.raises(ValueError, match="read-only"):
        plan.power_watts[0] = 1


def test_a_path_in_place_of_a_scenario_is_explained():
    with pytest.raises(InputError, match="load_scenario"):
        fedjoule.plan("scenario.toml")


@pytest.mark.parametrize("policy", ["joint-tdma", "joint-noma"])
@pytest.mark.parametrize(
    ("changes", "limit"),
    [
        ({"samples": [1000, 9000, 1000]}, "training limits it: the CPU of 'middle' .* at 2 GHz"),
        ({"distance": [100, 900, 200]}, "uploads limit it: .* of 'middle'.* full power of 2 mW"),
        ({"max_rate": [1e5, 1e9, 1e9]}, "uploads limit it: .* of 'near'.* its top rate"),
        ({"download_rate": "100 kbit/s"}, "downloads limit it: .* at 100 kbit/s"),
        ({"compression": "auto", "coding_rate": "10 kB/s"}, "compression limits it"),
    ],
)
def test_an_impossible_deadline_names_the_shortest_run_and_its_limit(policy, changes, limit):
    scenario = paper_scenario().replace(**changes)
    with pytest.raises(InfeasibleError, match=limit) as caught:
        fedjoule.plan(scenario, policy)
    shown = float(re.search(r"run takes ([\d.]+) s", str(caught.value))[1])
    assert shown == pytest.approx(caught.value.min_duration_seconds, rel=1e-6)
    assert fedjoule.plan(scenario.replace(deadline=shown), policy).duration_seconds <= shown


def test_a_policy_that_compresses_by_itself_says_when_that_is_too_slow():
    scenario = paper_scenario().replace(coding_rate="10 kB/s")
    with pytest.raises(InfeasibleError, match=r'compression limits it.*set compression to "none"'):
        fedjoule.plan(scenario, "balanced")
    assert fedjoule.plan(scenario.replace(compression="none"), "balanced").compression == "none"


@pytest.mark.parametrize(("access", "shortest"), [("tdma", 149.5674), ("noma", 124.0284)])
@pytest.mark.parametrize(
    "decisions",
    [
        lambda s: {"frequency_hertz": 1e9},
        lambda s: {"upload_seconds": 0.8 if s.period_seconds < 6 else None},
        lambda s: {"bandwidth_hertz": 1e6 if s.period_seconds < 6 else 2e6},
    ],
    ids=["late", "late and too loud", "late on half the band"],
)
def test_a_deadline_that_no_plan_could_meet_is_not_the_fault_of_a_simple_policy(
    access, shortest, decisions
):
    class Simple(Policy):
        def plan(self, scenario):
            return Plan.build(scenario, access, **decisions(scenario))

    for run in (fedjoule.plan, fedjoule.simulate):
        with pytest.raises(InfeasibleError, match="deadline of 100 s") as caught:
            run(paper_scenario(100), Simple)
        assert caught.value.min_duration_seconds == pytest.approx(shortest, abs=1e-4)


def test_the_infeasible_error_survives_a_trip_to_another_process():
    error = pickle.loads(pickle.dumps(InfeasibleError("too soon", 12.5)))
    assert (str(error), error.min_duration_seconds) == ("too soon", 12.5)


@pytest.mark.parametrize(
    ("given", "written"), [(np.float32(500), "500.0"), (np.int64(5), "5.0"), (np.inf, "null")]
)
def test_the_shortest_run_of_a_refusal_fits_in_json(given, written):
    assert json.dumps(InfeasibleError("too soon", given).min_duration_seconds) == written
