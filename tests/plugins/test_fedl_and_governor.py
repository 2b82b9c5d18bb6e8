"""The two policies that do not simply minimise energy by the deadline."""

from pathlib import Path

import numpy as np
import pytest

import fedjoule
from fedjoule import InfeasibleError, InputError
from support.planning.scenarios import paper_scenario, random_scenario, with_deadline

EXAMPLE = Path(__file__).parents[2] / "examples/paper/scenario.toml"


def fedl(scenario, price):
    return fedjoule.plan(scenario.replace(policies={"fedl": {"time_price": price}}), "fedl")


@pytest.mark.parametrize("objective", ["above-idle", "total"])
@pytest.mark.parametrize(("measured", "price"), [(False, 2e-3), (True, 1.0), ("mixed", 1.0)])
@pytest.mark.parametrize("seed", range(3))
def test_fedl_minimises_energy_plus_priced_time(seed, measured, price, objective):
    scenario = random_scenario(seed, 4, measured, objective=objective, deadline_multiple=5)
    plan = fedl(scenario, price)
    for seconds in np.linspace(plan.min_duration_seconds, scenario.deadline_seconds, 30):
        other = fedjoule.plan(with_deadline(scenario, seconds), "joint-tdma")
        saved = plan.objective_joules - other.objective_joules
        assert saved <= price * (other.duration_seconds - plan.duration_seconds) + 1e-8


def test_fedl_runs_from_the_joint_plan_to_flat_out_as_its_price_rises():
    plans = [fedl(paper_scenario(431), price) for price in (0, 1e-6, "2 mW", "1 kW")]
    assert [plan.energy_joules for plan in plans[:2]] == pytest.approx([0.122777] * 2, abs=1e-6)
    assert 150 < plans[2].duration_seconds < 430
    assert plans[3].energy_joules == pytest.approx(0.786635, abs=1e-6)


def test_fedls_default_price_is_the_flat_out_power():
    default = fedjoule.plan(paper_scenario(431), "fedl")
    priced = fedl(paper_scenario(431), 0.786635 / 149.5674)
    assert default.duration_seconds == pytest.approx(priced.duration_seconds, rel=1e-5)


def test_fedl_takes_its_price_from_the_scenario_file(tmp_path):
    path = tmp_path / "scenario.toml"
    path.write_text(EXAMPLE.read_text() + '\n[policies.fedl]\ntime_price = "10 W"\n')
    plan = fedjoule.plan(fedjoule.load_scenario(path), "fedl")
    assert plan.duration_seconds == pytest.approx(149.5674, abs=1e-4)


@pytest.mark.parametrize("price", [-1, "5 Hz", "cheap", True, [1]])
def test_fedl_refuses_a_bad_price(price):
    with pytest.raises(InputError, match=r"policy 'fedl'.*time_price"):
        fedl(paper_scenario(), price)


def test_the_governor_sets_no_control():
    plan = fedjoule.plan(paper_scenario(), "governor")
    assert plan.energy_joules == pytest.approx(0.786635, abs=1e-6)
    for device in plan.to_dict()["devices"]:
        assert device["power_watts"] is None
        assert [step["frequency_hertz"] for step in device["compute"]] == [None]


def test_the_governor_forecasts_the_highest_clock_and_uploads_in_order_of_finishing():
    scenario = random_scenario(0, 12, measured=True, deadline_multiple=3)
    plan = fedjoule.plan(scenario, "governor")
    highest = [max(device.operating_points).frequency_hertz for device in scenario.devices]
    assert plan.frequency_hertz[:, 0].tolist() == highest
    trained = plan.compute_seconds.sum(axis=1)
    assert plan.upload_start_seconds.argsort().tolist() == trained.argsort().tolist()
    assert plan.upload_start_seconds.min() == trained.min()


@pytest.mark.parametrize("policy", ["fedl", "governor"])
def test_an_impossible_deadline_is_refused(policy):
    with pytest.raises(InfeasibleError) as caught:
        fedjoule.plan(paper_scenario(149), policy)
    assert caught.value.min_duration_seconds == pytest.approx(149.5674, abs=1e-4)
