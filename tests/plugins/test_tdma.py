"""The TDMA solver, against a general optimiser that knows only the energy model."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import lambertw

import fedjoule
from fedjoule import Plan
from fedjoule_plugins._solvers.shannon import TABLE_RANGE, best_nats, exact_pace, tabled_pace
from support.planning.scenarios import random_scenario


def test_the_best_rate_is_lamberts_function():
    price = np.geomspace(1e-3, 1e200, 500)
    assert best_nats(price) == pytest.approx(1 + lambertw((price - 1) / np.e).real, rel=1e-11)


def test_the_best_rate_keeps_its_digits_at_the_branch_point():
    nats = np.geomspace(1e-100, 1e-2, 500)
    price = nats**2 * np.polyval([1 / 840, 1 / 144, 1 / 30, 1 / 8, 1 / 3, 1 / 2], nats)
    assert best_nats(price) == pytest.approx(nats, rel=1e-11, abs=0)


def test_the_table_follows_the_exact_curve_over_its_whole_range():
    price = np.geomspace(TABLE_RANGE[0], TABLE_RANGE[1] * (1 - 1e-15), 50_001)
    (pace, slope), (true_pace, true_slope) = tabled_pace(price), exact_pace(price)
    np.testing.assert_allclose(pace, true_pace, rtol=2e-7)
    np.testing.assert_allclose(slope, true_slope, rtol=1e-3)


@pytest.mark.parametrize("objective", ["above-idle", "total"])
@pytest.mark.parametrize("measured", [False, True, "mixed"])
@pytest.mark.parametrize("seed", range(4))
def test_no_shift_of_time_between_training_and_slots_saves_energy(seed, measured, objective):
    """The problem is separable and convex, so this makes the plan optimal."""
    scenario = random_scenario(seed, 3, measured, objective=objective)
    plan = fedjoule.plan(scenario, "joint-tdma")
    spare = scenario.period_seconds - plan.round_seconds
    seconds = np.array([spare, plan.upload_start_seconds[0], *plan.upload_seconds])
    least = np.array([0, scenario.min_compute_seconds.max(), *scenario.min_upload_seconds])

    def joules(shift, direction):
        _, training, *slots = seconds + shift * direction
        other = Plan.build(scenario, compute_seconds=training, upload_seconds=slots)
        return other.objective_joules

    slack, unit = np.maximum(seconds - least, 0), np.eye(len(seconds))
    for giver, taker in zip(*np.triu_indices(len(seconds), 1), strict=True):
        bounds, direction = (-slack[taker], slack[giver]), unit[taker] - unit[giver]
        best = minimize_scalar(joules, bounds=bounds, args=(direction,))
        assert plan.objective_joules <= best.fun * (1 + 1e-9)
