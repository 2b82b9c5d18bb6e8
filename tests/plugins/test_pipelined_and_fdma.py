"""The two policies in which each device has a training time of its own."""

from itertools import permutations

import numpy as np
import pytest

import fedjoule
from fedjoule import InfeasibleError
from fedjoule.testing import assert_conforms
from support.planning.general_solvers import fdma_joules, pipelined_joules
from support.planning.scenarios import paper_scenario, with_deadline
from support.planning.wide_scenarios import (
    CORNER_FLEETS,
    any_scenario,
    at_multiple,
    best_order_joules,
)

PIPELINED, FDMA = POLICIES = ("pipelined-tdma", "joint-fdma")


def joules(scenario, policy):
    return fedjoule.plan(scenario, policy).objective_joules


@pytest.mark.parametrize(
    ("deadline_seconds", "pipelined", "fdma"),
    [(166, 0.461915, 0.541559), (271, 0.201450, 0.231881), (431, 0.109513, 0.122173)],
)
def test_the_papers_fleet(deadline_seconds, pipelined, fdma):
    scenario = paper_scenario(deadline_seconds)
    assert joules(scenario, PIPELINED) == pytest.approx(pipelined, abs=1e-6)
    assert joules(scenario, FDMA) == pytest.approx(fdma, abs=1e-6)


@pytest.mark.parametrize("policy", POLICIES)
def test_it_conforms(policy):
    assert_conforms(policy)


@pytest.mark.parametrize("seed", range(36))
def test_fdma_agrees_with_a_general_solver(seed):
    scenario = any_scenario(seed, 1 + seed % 7)
    plan, least_joules = fedjoule.plan(scenario, FDMA), fdma_joules(scenario)
    assert plan.objective_joules == pytest.approx(least_joules, rel=1e-5)
    assert plan.lower_bound_joules == pytest.approx(least_joules, rel=1e-5)


@pytest.mark.parametrize("seed", range(24))
def test_pipelined_times_agree_with_a_general_solver(seed):
    scenario = any_scenario(seed, 1 + seed % 11)
    plan = fedjoule.plan(scenario, PIPELINED)
    least_joules = pipelined_joules(scenario, plan.upload_start_seconds.argsort())
    assert plan.objective_joules == pytest.approx(least_joules, rel=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_pipelined_is_as_good_as_a_general_solver_on_every_order(seed):
    scenario = any_scenario(seed, 3)
    each = [pipelined_joules(scenario, list(order)) for order in permutations(range(3))]
    assert joules(scenario, PIPELINED) == pytest.approx(min(each), rel=1e-5)


@pytest.mark.parametrize("devices", [4, 5, 6])
def test_pipelined_is_within_one_percent_of_the_best_order(devices):
    for seed in range(12):
        scenario = any_scenario(seed, devices)
        if seed % 2:
            scenario = at_multiple(scenario, PIPELINED, 1.1)
        assert joules(scenario, PIPELINED) <= 1.01 * best_order_joules(scenario), seed


@pytest.mark.parametrize("devices", [1, 2, 6, 7, 25, 300])
def test_pipelined_is_never_worse_than_plain_tdma(devices):
    for seed in range(12):
        scenario = any_scenario(seed, devices)
        assert joules(scenario, PIPELINED) <= joules(scenario, "joint-tdma"), seed


def test_pipelined_meets_a_deadline_that_plain_tdma_cannot():
    scenario = paper_scenario(125).replace(samples=[1000, 500, 200])
    with pytest.raises(InfeasibleError):
        fedjoule.plan(scenario, "joint-tdma")
    plan = fedjoule.plan(scenario, PIPELINED)
    assert plan.upload_start_seconds.argmax() == 0
    alone_seconds = scenario.min_compute_seconds[0] + scenario.min_upload_seconds[0]
    assert plan.min_duration_seconds == pytest.approx(20 * alone_seconds)


@pytest.mark.parametrize("seed", range(6))
def test_no_order_has_a_shorter_run_than_pipelined_reports(seed):
    scenario = any_scenario(seed, 4)
    runs = [
        fedjoule.Plan.build(scenario, order=order, pipelined=True).duration_seconds
        for order in permutations(range(4))
    ]
    assert fedjoule.plan(scenario, PIPELINED).min_duration_seconds == pytest.approx(min(runs))


@pytest.mark.parametrize("seed", range(6))
def test_a_general_solver_finds_no_shorter_fdma_run(seed):
    assert fdma_joules(at_multiple(any_scenario(seed, 4), FDMA, 0.999)) == np.inf


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("fleet", [*CORNER_FLEETS, *range(12)])
def test_any_deadline_from_the_shortest_up_is_met_on_less_and_less(policy, fleet):
    scenario = CORNER_FLEETS.get(fleet) or any_scenario(fleet, 4)
    multiples = (1, 1 + 1e-9, 1.01, 2, 1e6)
    energies = np.array([joules(at_multiple(scenario, policy, m), policy) for m in multiples])
    assert (energies[1:] <= energies[:-1] * (1 + 1e-6)).all()


@pytest.mark.parametrize("policy", POLICIES)
def test_an_impossible_deadline_names_the_shortest_run(policy):
    shortest_seconds = fedjoule.plan(paper_scenario(), policy).min_duration_seconds
    with pytest.raises(InfeasibleError) as caught:
        fedjoule.plan(paper_scenario(shortest_seconds * 0.9999), policy)
    assert caught.value.min_duration_seconds == shortest_seconds


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("seed", range(6))
def test_the_price_of_time_is_what_a_second_saves(policy, seed):
    scenario = at_multiple(any_scenario(seed, 3), policy, 1.1)
    seconds = scenario.deadline_seconds
    step = 1e-4 * seconds
    sooner, later = (joules(with_deadline(scenario, seconds + s), policy) for s in (-step, step))
    assert fedjoule.plan(scenario, policy).time_price_watts == pytest.approx(
        (sooner - later) / (2 * step), rel=1e-2, abs=1e-4 * sooner / seconds
    )


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("seed", [0, 5])
def test_a_steady_run_costs_about_what_was_planned(policy, seed):
    scenario = at_multiple(any_scenario(seed, 4), policy, 1.5)
    result = fedjoule.simulate(scenario, policy)
    assert result.duration_seconds <= scenario.deadline_seconds
    assert result.energy_joules == pytest.approx(
        fedjoule.plan(scenario, policy).energy_joules, rel=0.05
    )
