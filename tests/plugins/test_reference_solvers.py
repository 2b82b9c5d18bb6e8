"""The fast solvers against the conic and ellipsoid ones, which share none of their searches."""

import subprocess
import sys

import pytest

import fedjoule
from fedjoule import InfeasibleError, PolicyError
from fedjoule_plugins._solvers.reference import conic, ellipsoid
from support.planning.scenarios import paper_scenario, random_scenario, with_deadline
from support.planning.wide_scenarios import (
    CORNER_FLEETS,
    OBJECTIVES,
    any_scenario,
    at_multiple,
    wide_scenario,
)

JOINT = ("joint-tdma", "joint-noma")
RESTRICTED = tuple(
    f"{design}-{access}"
    for design in ("comm-only", "comp-only", "min-delay")
    for access in ("tdma", "noma")
)
TOLERANCE = {"conic": 1e-6, "ellipsoid": 1e-3}


def assert_agrees(scenario, policy, solver):
    fast, other = (fedjoule.plan(scenario, policy, solver=name) for name in ("fast", solver))
    assert fast.objective_joules == pytest.approx(other.objective_joules, rel=TOLERANCE[solver])
    # Each solver's bound must hold for the other's plan.
    assert other.lower_bound_joules <= fast.objective_joules * (1 + 1e-6)
    assert (fast.lower_bound_joules or 0) <= other.objective_joules * (1 + 1e-7)


def assert_conic_agrees(scenarios, policy):
    """Clarabel may give up on a fleet, but not on so many that little is compared."""
    failures = []
    for scenario in scenarios:
        try:
            assert_agrees(scenario, policy, "conic")
        except PolicyError as error:
            assert "the conic solver failed" in str(error)
            failures.append(error)
    assert len(failures) <= len(scenarios) // 10, failures


@pytest.mark.parametrize("solver", TOLERANCE)
@pytest.mark.parametrize(("policy", "joules"), [("joint-noma", 0.482437), ("joint-tdma", 0.600310)])
def test_each_solver_finds_the_papers_optimum(solver, policy, joules):
    plan = fedjoule.plan(paper_scenario(166), policy, solver=solver)
    assert plan.energy_joules == pytest.approx(joules, abs=1e-6)
    assert plan.lower_bound_joules == pytest.approx(joules, rel=1e-4)


@pytest.mark.parametrize("policy", JOINT)
def test_fast_agrees_with_conic_on_fleets_that_differ_widely(policy):
    assert_conic_agrees([wide_scenario(seed, 1 + seed % 8) for seed in range(48)], policy)


def test_conic_sees_a_device_that_must_send_far_harder_once_another_is_at_its_cap():
    scenario = paper_scenario().replace(
        objective="total",
        deadline="3x",
        gain=[1e-9, 1e-4, 1e-4],
        update_size=[1e5, 3e7, 1e6],
        max_power=0.1,
        idle_power=3,
    )
    for solver in TOLERANCE:
        assert_agrees(scenario, "joint-noma", solver)


def test_conic_does_not_certify_an_answer_that_a_nearby_plan_beats(monkeypatch):
    build = conic.build

    def stuck(model, constraints, use_series):
        return build(model, [model.training_seconds <= 5], use_series)

    monkeypatch.setattr(conic, "build", stuck)
    with pytest.raises(PolicyError, match="away from its own bound"):
        fedjoule.plan(paper_scenario(), "joint-noma", solver="conic")


def test_fast_agrees_with_conic_on_large_tdma_fleets():
    assert_conic_agrees([any_scenario(seed, 200) for seed in range(12)], "joint-tdma")


@pytest.mark.parametrize("policy", RESTRICTED)
def test_the_restricted_designs_agree_with_conic(policy):
    assert_conic_agrees([any_scenario(seed, 1 + seed % 5) for seed in range(12)], policy)


@pytest.mark.parametrize("measured", [True, "mixed"])
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("policy", JOINT)
def test_joint_plans_on_measured_tables_agree_with_conic(policy, objective, measured):
    scenarios = [
        make(seed, 1 + seed % 6, measured, objective=objective)
        for make in (random_scenario, wide_scenario)
        for seed in range(10)
    ]
    assert_conic_agrees(scenarios, policy)


# (GHz, board watts, samples a second), over an idle power of 1 W.
AWKWARD_TABLES = {
    "unsorted": [(1.8, 5.0, 6000), (0.6, 1.6, 2500), (1.2, 2.8, 4500)],
    "not convex": [(0.6, 1.6, 2500), (1.2, 4.9, 4500), (1.8, 5.0, 6000)],
    "slower at a higher clock": [(0.6, 1.6, 2500), (1.2, 3.4, 5500), (1.8, 3.0, 5200)],
    "cheapest flat out": [(0.6, 3.0, 2500), (1.8, 3.5, 6000)],
    "one point": [(1.5, 4.0, 5000)],
}


@pytest.mark.parametrize("table", AWKWARD_TABLES)
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("policy", JOINT)
def test_awkward_tables_agree_with_conic(policy, objective, table):
    points = tuple(
        fedjoule.OperatingPoint(gigahertz * 1e9, watts, speed)
        for gigahertz, watts, speed in AWKWARD_TABLES[table]
    )
    board = fedjoule.Device(
        id="board",
        samples=1000,
        update_bits=4.9e6,
        gain=1e-10,
        max_power_watts=0.1,
        idle_power_watts=1.0,
        circuit_power_watts=0.05,
        amplifier_efficiency=0.25,
        operating_points=points,
    )
    paper = paper_scenario().replace(objective=objective)
    scenario = paper.with_devices(fedjoule.Fleet.from_devices([board, paper.devices[0]]))
    for multiple in (1.1, 1.8):
        assert_agrees(at_multiple(scenario, policy, multiple), policy, "conic")


@pytest.mark.parametrize("policy", JOINT)
@pytest.mark.parametrize("devices", [1, 2, 3, 4])
def test_fast_agrees_with_ellipsoid(policy, devices):
    for seed in range(4):
        assert_agrees(wide_scenario(seed, devices), policy, "ellipsoid")
    assert_agrees(wide_scenario(4, devices, real_radios=True), policy, "ellipsoid")
    idling = random_scenario(5, devices, objective="total").replace(idle_power="1 mW")
    assert_agrees(idling, policy, "ellipsoid")


@pytest.mark.parametrize("policy", RESTRICTED)
def test_the_restricted_designs_agree_with_ellipsoid(policy):
    assert_agrees(wide_scenario(7, 3), policy, "ellipsoid")


@pytest.mark.parametrize("solver", TOLERANCE)
@pytest.mark.parametrize("policy", JOINT)
@pytest.mark.parametrize("fleet", CORNER_FLEETS)
def test_corner_cases_are_solved(fleet, policy, solver):
    for multiple in (1, 1 + 1e-9, 1 + 1e-6, 1e3, 1e6):
        assert_agrees(at_multiple(CORNER_FLEETS[fleet], policy, multiple), policy, solver)


@pytest.mark.parametrize("solver", TOLERANCE)
@pytest.mark.parametrize("policy", JOINT)
def test_the_price_of_time_is_what_a_second_saves(policy, solver):
    sooner, later = (fedjoule.plan(paper_scenario(271 + step), policy) for step in (-0.5, 0.5))
    price_watts = fedjoule.plan(paper_scenario(271), policy, solver=solver).time_price_watts
    assert price_watts == pytest.approx(sooner.energy_joules - later.energy_joules, rel=1e-2)


@pytest.mark.parametrize("solver", TOLERANCE)
def test_an_impossible_deadline_names_the_shortest_run(solver):
    with pytest.raises(InfeasibleError) as caught:
        fedjoule.plan(with_deadline(paper_scenario(), 120), "joint-noma", solver=solver)
    assert caught.value.min_duration_seconds == pytest.approx(124.0284, abs=1e-4)


@pytest.mark.parametrize(
    ("solver", "policy", "devices"),
    [("conic", "joint-noma", 15), ("ellipsoid", "joint-noma", 9), ("ellipsoid", "joint-tdma", 33)],
)
def test_a_fleet_that_is_too_large_is_refused(solver, policy, devices):
    with pytest.raises(
        PolicyError, match=f"{devices} devices are too many .* {devices - 1} .*fast"
    ):
        fedjoule.plan(random_scenario(0, devices), policy, solver=solver)


def test_the_ellipsoid_solver_names_a_measured_device():
    with pytest.raises(PolicyError, match="'d0' has operating points"):
        fedjoule.plan(random_scenario(0, 2, "mixed"), solver="ellipsoid")


def test_a_conic_solve_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(conic, "_TOLERANCE", 1e-2)
    with pytest.raises(PolicyError, match=r"conic solver failed: .* away from its own bound"):
        fedjoule.plan(paper_scenario(271), "joint-noma", solver="conic")


def test_an_ellipsoid_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(ellipsoid, "_MAX_SHRINKINGS", 1)
    with pytest.raises(PolicyError, match="ellipsoid solver failed"):
        fedjoule.plan(paper_scenario(271), "joint-noma", solver="ellipsoid")


def test_only_the_conic_solver_imports_cvxpy():
    code = (
        "import sys, fedjoule_plugins._fdma, fedjoule_plugins._pipelined, "
        "fedjoule_plugins._solvers.reference.ellipsoid; sys.exit('cvxpy' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
