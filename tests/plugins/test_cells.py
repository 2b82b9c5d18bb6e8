"""The built-in policies and selectors, on several cells and on wired devices."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import fedjoule
from fedjoule import Channel, InfeasibleError, Plan, PolicyError
from fedjoule._control.selection import Selection
from fedjoule._extensions.discovery import policy_names
from fedjoule_plugins import ConicProblem
from support.planning.cells import lab_scenario, small_lab
from support.planning.general_solvers import cells_joules
from support.planning.scenarios import with_deadline
from support.planning.wide_scenarios import at_multiple


def with_downloads(scenario):
    """Each cell at another rate, and [channel] at none."""
    rates = iter((2e7, 3e6, 5e7))
    cells = {name: replace(c, download_rate_bps=next(rates)) for name, c in scenario.cells.items()}
    return replace(scenario, cells=cells)


@pytest.mark.parametrize("access", ["tdma", "noma", "fdma"])
def test_joint_plans_agree_with_cvxpy(access):
    """The seeds cover cubic, measured and mixed CPUs, under both objectives."""
    for seed in range(6):
        scenario = lab_scenario(seed, 9, floors=access != "fdma" and seed in (1, 3))
        plan, expected = fedjoule.plan(scenario, f"joint-{access}"), cells_joules(scenario, access)
        assert plan.objective_joules == approx(expected, rel=1e-6), seed
        assert plan.lower_bound_joules == approx(expected, rel=1e-6), seed


@pytest.mark.parametrize("policy", ["joint-tdma", "joint-noma"])
def test_plans_reach_their_lower_bound_from_the_shortest_run_to_a_vast_deadline(policy):
    for seed in range(12):
        scenario = lab_scenario(seed, (4, 17, 40, 70)[seed % 4], 2 + seed % 5, floors=seed % 4 == 1)
        multiple = (1, 1.001, 1.1, 2, 1e3)[seed % 5]
        plan = fedjoule.plan(at_multiple(scenario, policy, multiple), policy)
        gap = 1 - plan.lower_bound_joules / plan.objective_joules
        assert -1e-12 <= gap <= (1e-5 if multiple == 1 else 1e-8), seed


@pytest.mark.parametrize("policy", [n for n in policy_names() if n not in ("balanced", "fedl")])
def test_above_idle_each_cell_costs_what_it_would_alone(policy):
    for seed, overheads in ((0, False), (8, True)):
        scenario = lab_scenario(seed, 14, cells=4, wired=0)
        if overheads:
            scenario = with_downloads(scenario).replace(compression="lossless", deadline="1.3x")
        alone = [fedjoule.plan(cell.scenario, policy) for cell in scenario.by_cell()]
        plan = fedjoule.plan(scenario, policy)
        assert plan.objective_joules == approx(sum(p.objective_joules for p in alone), rel=1e-7)
        assert plan.min_duration_seconds == approx(max(p.min_duration_seconds for p in alone))


def test_balanced_gives_each_cell_the_time_that_its_own_downloads_leave():
    scenario = with_downloads(lab_scenario(0, 10, cells=4, wired=0))
    scenario = scenario.replace(deadline="1.3x", compression="none", local_steps=1)
    alone = sum(fedjoule.plan(c.scenario, "balanced").energy_joules for c in scenario.by_cell())
    assert fedjoule.plan(scenario, "balanced").energy_joules == approx(alone, rel=1e-6)


@pytest.mark.parametrize(("noise_watts", "capped"), [(1e-17, 60), (1e-13, 60), (1e-9, 8)])
def test_noma_cells_whose_caps_bind_cost_what_they_would_alone(noise_watts, capped):
    """Circuit power pushes each upload towards its shortest, where the cost has many kinks."""
    rng, count = np.random.default_rng(0), 600
    scenario = fedjoule.Scenario.from_arrays(
        rounds=20,
        local_steps=25,
        deadline="2x",
        board="raspberry-pi-4",
        samples=rng.integers(500, 2000, count),
        update_size=rng.uniform(2e6, 8e6, count),
        max_power=rng.uniform(1e-3, 1e-2, count),
        circuit_power=0.02,
        gain=1e-3 * rng.uniform(100, 300, count) ** -3,
        cells={name: {"bandwidth": 2e7, "noise": noise_watts} for name in "abcdefgh"},
        cell=rng.choice(list("abcdefgh"), count).tolist(),
    )
    plan = fedjoule.plan(scenario, "joint-noma")
    assert np.isclose(plan.power_watts, scenario.devices.max_power_watts, atol=0).sum() >= capped
    alone = [fedjoule.plan(cell.scenario, "joint-noma") for cell in scenario.by_cell()]
    least_joules = sum(each.objective_joules for each in alone)
    assert plan.objective_joules == approx(least_joules, rel=1e-9)
    assert least_joules * (1 - 1e-9) <= plan.lower_bound_joules <= least_joules


def test_a_large_noma_cell_with_floors_costs_what_it_would_alone():
    scenario = lab_scenario(0, 660, cells=2, wired=0, floors=True)
    alone = sum(fedjoule.plan(c.scenario, "joint-noma").energy_joules for c in scenario.by_cell())
    assert fedjoule.plan(scenario, "joint-noma").energy_joules == approx(alone, rel=1e-7)


@pytest.mark.parametrize("policy", policy_names())
def test_a_wired_device_is_never_slowed_and_waits_for_no_slot(policy):
    lab = small_lab()
    for scenario in (
        with_downloads(lab_scenario(5, 8, wired=3)).replace(deadline="1.5x"),
        lab.replace(link="wired", max_rate="940 Mbit/s"),
    ):
        plan, is_wired = fedjoule.plan(scenario, policy), scenario.devices.is_wired
        assert plan.rate_bps[is_wired] == approx(scenario.devices.max_rate_bps[is_wired])
        assert plan.upload_start_seconds[is_wired] == approx(plan.ready_seconds[is_wired])
        assert not plan.power_watts[is_wired].any()
        fedjoule.plan(with_deadline(scenario, plan.min_duration_seconds), policy)


def test_the_prices_are_what_a_second_saves_in_all_and_in_each_cell():
    scenario = small_lab()
    plan = fedjoule.plan(scenario)
    later = fedjoule.plan(with_deadline(scenario, scenario.deadline_seconds + 1e-3))
    assert plan.time_price_watts == approx((plan.energy_joules - later.energy_joules) / 1e-3, 1e-4)
    for cell in scenario.by_cell():
        alone = fedjoule.plan(cell.scenario)
        assert plan.cell_price_watts[cell.rows] == approx(alone.time_price_watts)


def test_the_other_solvers_and_policies_keep_their_relation_to_the_joint_plan():
    scenario = lab_scenario(5, 7)
    assert scenario.objective == "total"
    joint = fedjoule.plan(scenario)
    assert fedjoule.plan(scenario, solver="conic").energy_joules == approx(
        joint.energy_joules, 1e-6
    )
    assert fedjoule.plan(scenario, "pipelined-tdma").energy_joules <= joint.energy_joules
    lab = small_lab()
    unpriced, hurried = (
        fedjoule.plan(lab.replace(policies={"fedl": {"time_price": price}}), "fedl")
        for price in (0, "10 mW")
    )
    assert unpriced.energy_joules == approx(fedjoule.plan(lab).energy_joules)
    # At its own duration as a deadline, a second is worth the price that was set.
    at_that = fedjoule.plan(with_deadline(lab, hurried.duration_seconds))
    assert at_that.time_price_watts == approx(0.01, rel=1e-3)


def test_a_refusal_names_the_cell_or_the_wired_device_that_is_too_slow():
    lab = small_lab().replace(deadline="140 s")
    with pytest.raises(InfeasibleError, match=r"In the cell 'annex'.*uploads limit it.*'b'"):
        fedjoule.plan(replace(lab, cells={**lab.cells, "annex": Channel(1e5, 1e-13)}))
    with pytest.raises(InfeasibleError, match=r"wired device 'rack'.*49 s to upload"):
        fedjoule.plan(lab.replace(max_rate=[None, None, 1e5, None, None, None]))


class ForOneCell(fedjoule.Policy):
    """Send for two seconds each, on the power that the one channel asks for."""

    def plan(self, scenario):
        channel, devices = scenario.channel, scenario.devices
        snr = 2 ** (devices.update_bits / (2 * channel.bandwidth_hertz)) - 1
        power = snr * channel.noise_watts / devices.gain
        return Plan.build(scenario, power_watts=power, upload_seconds=2.0)


class Conic(fedjoule.Policy):
    def plan(self, scenario):
        return ConicProblem(scenario, "tdma").solve()


def test_a_policy_for_one_cell_is_refused_on_several_and_told_what_to_change():
    lab = small_lab().replace(deadline="3x")
    assert fedjoule.plan(lab.by_cell()[0].scenario, ForOneCell).upload_seconds == approx(2)
    with pytest.raises(PolicyError, match=r"(?s)\[rate\].*3 cells, 1 wired.*scenario\.links"):
        fedjoule.plan(lab, ForOneCell)
    with pytest.raises(PolicyError, match="ConicProblem models one cell"):
        fedjoule.plan(lab, Conic)


@pytest.mark.parametrize("name", ["all", "fedcs", "oort", "battery", "energy-budget"])
def test_what_a_selector_chooses_can_be_planned(name):
    scenario = lab_scenario(1, 12).replace(selection=name, deadline="1x")
    chosen = Selection(scenario, seed=0).choose(scenario, 1)
    # Timed as one cell, these devices would be too many for FedCS.
    assert len(chosen) == (6 if name == "oort" else 12)
    rows = np.flatnonzero(np.isin(scenario.devices.ids, chosen))
    fedjoule.plan(replace(scenario, devices=scenario.devices.take(rows)))
