"""`ConicProblem` as a base for a user's own constraints."""

import re
from pathlib import Path

import numpy as np
import pytest

import fedjoule
from fedjoule import InfeasibleError, InputError
from fedjoule_plugins import ConicProblem
from support.planning.scenarios import paper_scenario, random_scenario

ACCESS = ("tdma", "noma")


def round_joules(plan):
    return plan.round_compute_joules + plan.round_upload_joules


def test_the_example_in_the_docs_keeps_a_device_within_its_budget(tmp_path):
    page = (Path(__file__).parents[2] / "docs/reference/solvers.md").read_text(encoding="utf-8")
    source = tmp_path / "budgeted.py"
    source.write_text(re.search(r"```python\n(# budgeted\.py.*?)```", page, re.DOTALL)[1])
    policy, scenario = f"{source}:Budgeted", paper_scenario(431)
    free = fedjoule.plan(scenario)
    assert fedjoule.plan(scenario, policy).energy_joules == pytest.approx(free.energy_joules)

    budget_joules = 0.98 * 20 * round_joules(free)[2]
    budgets = np.array([np.inf, np.inf, budget_joules])
    devices = scenario.devices.with_columns(energy_budget_joules=budgets)
    held = fedjoule.plan(scenario.with_devices(devices), policy)
    assert 20 * round_joules(held)[2] == pytest.approx(budget_joules, rel=1e-6)
    assert held.energy_joules > free.energy_joules


@pytest.mark.parametrize("access", ACCESS)
def test_a_power_constraint_is_the_same_as_a_lower_cap(access):
    scenario, watts = paper_scenario(271), 6e-4
    problem = ConicProblem(scenario, access)
    plan = problem.solve([problem.radiated_joules / watts <= problem.upload_seconds])
    expected = fedjoule.plan(scenario.replace(max_power=watts), f"joint-{access}")
    assert fedjoule.plan(scenario, f"joint-{access}").power_watts.max() > 1.05 * watts
    assert plan.energy_joules == pytest.approx(expected.energy_joules, rel=1e-6)
    assert fedjoule.verify(plan) == []


@pytest.mark.parametrize("access", ACCESS)
@pytest.mark.parametrize("deadline_seconds", [431, 20_000])
def test_a_shorter_round_is_the_same_as_an_earlier_deadline(access, deadline_seconds):
    problem = ConicProblem(paper_scenario(deadline_seconds), access)
    plan = problem.solve(problem.round_seconds <= 271 / 20)
    expected = fedjoule.plan(paper_scenario(271), f"joint-{access}")
    assert plan.energy_joules == pytest.approx(expected.energy_joules, rel=1e-6)


@pytest.mark.parametrize("access", ACCESS)
def test_a_floor_on_power_is_kept_though_less_would_do(access):
    problem = ConicProblem(paper_scenario(431), access)
    plan = problem.solve(
        [
            problem.radiated_joules[0] / 1e-3 >= problem.upload_seconds[0],
            problem.upload_seconds >= 3,
        ]
    )
    assert plan.power_watts[0] == pytest.approx(1e-3, rel=1e-6)
    assert fedjoule.verify(plan) == []


@pytest.mark.parametrize("access", ACCESS)
def test_uploads_wait_as_asked_though_boards_finish_sooner(access):
    scenario = random_scenario(1, 3, measured=True, deadline_multiple=50)
    opens_seconds = scenario.period_seconds / 2
    problem = ConicProblem(scenario, access)
    plan = problem.solve([problem.training_seconds == opens_seconds])
    assert plan.compute_seconds.sum(axis=1).max() < opens_seconds
    assert plan.upload_start_seconds.min() == pytest.approx(opens_seconds)
    assert fedjoule.verify(plan) == []


@pytest.mark.parametrize("access", ACCESS)
def test_the_expressions_are_the_plans_own_figures(access):
    problem = ConicProblem(random_scenario(2, 4, "mixed", objective="total"), access)
    plan = problem.solve()
    assert problem.round_seconds.value == pytest.approx(plan.round_seconds, rel=1e-5)
    np.testing.assert_allclose(problem.compute_joules.value, plan.round_compute_joules, rtol=1e-5)
    np.testing.assert_allclose(problem.upload_joules.value, plan.round_upload_joules, rtol=1e-5)


def test_constraints_that_leave_no_plan_are_infeasible_and_are_not_remembered():
    problem = ConicProblem(paper_scenario(166))
    with pytest.raises(InfeasibleError, match="added constraints"):
        problem.solve([problem.upload_seconds[0] >= 5])
    assert problem.solve().energy_joules == pytest.approx(0.600310, abs=1e-6)


def test_a_constraint_that_is_not_convex_is_named():
    problem = ConicProblem(paper_scenario())
    for wrong in (problem.compute_joules >= 1e-3, True, problem.upload_seconds):
        with pytest.raises(InputError, match="constraint 2 is not a convex"):
            problem.solve([problem.round_seconds <= 9, wrong])


def test_an_access_scheme_without_a_conic_form_is_refused():
    with pytest.raises(InputError, match="'tdma' or 'noma', not 'fdma'"):
        ConicProblem(paper_scenario(), "fdma")
