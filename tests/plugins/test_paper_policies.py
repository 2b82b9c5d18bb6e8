"""The eight policies of Mo and Xu: reference values, orderings, certificates and edge cases."""

import numpy as np
import pytest

import fedjoule
from support.planning.noma import scenario_of, wide_scenario
from support.planning.scenarios import paper_scenario, random_scenario, with_deadline

pytestmark = pytest.mark.filterwarnings("error")

# Joules at deadlines of 166, 271 and 431 s.
REFERENCE = {
    "joint-noma": (0.482437, 0.210307, 0.113115),
    "joint-tdma": (0.600310, 0.232956, 0.122777),
    "comm-only-noma": (0.744207, 0.725745, 0.721295),
    "comm-only-tdma": (0.760150, 0.729781, 0.723115),
    "comp-only-noma": (0.503739, 0.284050, 0.218616),
    "comp-only-tdma": (0.600310, 0.239759, 0.153781),
    "min-delay-noma": (0.856670, 0.856670, 0.856670),
    "min-delay-tdma": (0.786635, 0.786635, 0.786635),
}
SHORTEST_SECONDS = {"noma": 124.0284, "tdma": 149.5674}

FLEETS = {
    "cubic": lambda seed, count: random_scenario(seed, count),
    "wide": lambda seed, count: wide_scenario(seed, count),
    "real-radios": lambda seed, count: random_scenario(seed, count, real_radios=True),
    "measured": lambda seed, count: random_scenario(seed, count, True),
    "measured-total": lambda seed, count: random_scenario(seed, count, True, objective="total"),
    "mixed": lambda seed, count: random_scenario(seed, count, "mixed"),
    "mixed-total": lambda seed, count: random_scenario(seed, count, "mixed", objective="total"),
}
each_kind_of_fleet = pytest.mark.parametrize("kind", FLEETS)
each_access = pytest.mark.parametrize("access", ["tdma", "noma"])


def fleets(kind, access, multiples=(1.001, 1.05, 1.3, 2, 10)):
    """Fleets of 1 to 40 devices, with deadlines at multiples of their shortest run."""
    for seed, count in enumerate([1, 2, 3, 4, 7, 40] * 3):
        yield at_multiple(FLEETS[kind](seed, count), access, multiples[seed % len(multiples)])


def at_multiple(scenario, access, multiple):
    flat_out = fedjoule.plan(with_deadline(scenario, 1e30), f"min-delay-{access}")
    return with_deadline(scenario, multiple * flat_out.min_duration_seconds)


def joules(scenario, policy):
    return fedjoule.plan(scenario, policy).objective_joules


@pytest.mark.parametrize("policy", REFERENCE)
def test_reference_values(policy):
    plans = [fedjoule.plan(paper_scenario(seconds), policy) for seconds in (166, 271, 431)]
    assert [plan.energy_joules for plan in plans] == pytest.approx(REFERENCE[policy], abs=1e-6)
    shortest = SHORTEST_SECONDS[plans[0].access]
    assert plans[0].min_duration_seconds == pytest.approx(shortest, abs=1e-4)
    with pytest.raises(fedjoule.InfeasibleError) as caught:
        fedjoule.plan(paper_scenario(shortest - 1e-3), policy)
    assert caught.value.min_duration_seconds == plans[0].min_duration_seconds


@each_access
@each_kind_of_fleet
def test_more_freedom_never_costs_more(kind, access):
    for scenario in fleets(kind, access):
        joint, comm_only, comp_only, flat_out = (
            fedjoule.plan(scenario, f"{name}-{access}")
            for name in ("joint", "comm-only", "comp-only", "min-delay")
        )
        for baseline in (comm_only, comp_only):
            assert joint.objective_joules <= baseline.objective_joules * (1 + 1e-9)
            assert baseline.objective_joules <= flat_out.objective_joules * (1 + 1e-9)
        assert np.array_equal(comm_only.compute_seconds, flat_out.compute_seconds)
        assert np.array_equal(comp_only.power_watts, scenario.devices.max_power_watts)
        assert flat_out.duration_seconds == pytest.approx(flat_out.min_duration_seconds)


@pytest.mark.parametrize("kind", ["cubic", "wide"])
def test_noma_never_loses_to_tdma_in_the_papers_model(kind):
    for scenario in fleets(kind, "tdma"):
        assert joules(scenario, "joint-noma") <= joules(scenario, "joint-tdma") * (1 + 1e-9)


def test_circuit_power_can_make_noma_lose():
    scenario = paper_scenario(431).replace(circuit_power="1 W")
    assert joules(scenario, "joint-noma") > 1.2 * joules(scenario, "joint-tdma")


@each_access
@each_kind_of_fleet
def test_the_certificate_is_tight_and_prices_any_other_deadline(kind, access):
    """The optimum is convex in the deadline and never rises, so it stays above each tangent."""
    for scenario in fleets(kind, access):
        plan = fedjoule.plan(scenario, f"joint-{access}")
        best, price = plan.objective_joules, plan.time_price_watts
        assert best * (1 - 1e-8) <= plan.lower_bound_joules <= best
        for stretch in (-5e-4, 0.01, 1):
            extra_seconds = stretch * scenario.deadline_seconds
            other = with_deadline(scenario, scenario.deadline_seconds + extra_seconds)
            saved = best - joules(other, plan.policy)
            assert saved <= price * extra_seconds + 1e-8 * best
            assert stretch < 0 or saved >= -1e-9 * best


@each_access
@pytest.mark.parametrize("seconds", [150, 166, 431])
def test_the_price_of_time_is_what_a_second_saves(access, seconds):
    policy = f"joint-{access}"
    saved = joules(paper_scenario(seconds - 0.001), policy)
    saved -= joules(paper_scenario(seconds + 0.001), policy)
    price = fedjoule.plan(paper_scenario(seconds), policy).time_price_watts
    assert price == pytest.approx(saved / 0.002, rel=1e-5)


@each_access
def test_under_total_a_plan_finishes_early_and_more_time_is_worth_nothing(access):
    scenario = random_scenario(5, 4, True, objective="total", deadline_multiple=50)
    plan = fedjoule.plan(scenario, f"joint-{access}")
    assert plan.duration_seconds < scenario.deadline_seconds / 10
    assert plan.time_price_watts == 0


EDGES = {
    "one device": scenario_of(1),
    "identical devices": scenario_of(50),
    "gains 100 dB apart": scenario_of(3, gain=np.array([1e-4, 1e-9, 1e-14])),
    "a tiny update": scenario_of(2, update_bits=np.array([32, 1e9])),
    "hardly any training": scenario_of(3, samples=1e-3, capacitance=1e-50),
    "one slow link": scenario_of(3, max_rate_bps=np.array([1e4, np.inf, np.inf])),
    "identical boards": (board := random_scenario(2, 1, True)).with_devices(
        board.devices.take([0] * 4)
    ),
    "mixed, total": random_scenario(4, 6, "mixed", objective="total"),
}


@pytest.mark.parametrize("edge", EDGES)
@pytest.mark.parametrize("policy", REFERENCE)
def test_edge_cases_plan_without_nan_or_warning(policy, edge):
    previous = np.inf
    for multiple in (1, 1 + 1e-13, 1 + 3e-12, 1 + 1e-9, 1.5, 1e6, 1e12):
        plan = fedjoule.plan(at_multiple(EDGES[edge], policy[-4:], multiple), policy)
        assert 0 < plan.objective_joules <= previous * (1 + 1e-9)
        assert np.isfinite(plan.energy_joules)
        previous = plan.objective_joules
        if policy.startswith("joint"):
            assert plan.lower_bound_joules == pytest.approx(previous, rel=1e-7, abs=0)


@pytest.mark.parametrize("policy", [*REFERENCE, "fedl", "governor"])
def test_link_efficiency_and_top_rate_are_honoured(policy):
    ideal = paper_scenario(600)
    lossy = fedjoule.plan(ideal.replace(link_efficiency=0.5), policy)
    larger = fedjoule.plan(ideal.replace(update_size="9.8 Mbit"), policy)
    assert lossy.energy_joules == pytest.approx(larger.energy_joules, rel=1e-9)
    capped = fedjoule.plan(ideal.replace(max_rate=3e5, deadline=1200), policy)
    assert capped.rate_bps.max() <= 3e5 * (1 + 1e-9)


@each_access
def test_a_large_fleet_that_differs_in_everything_is_solved_to_its_bound(access):
    rng, count = np.random.default_rng(0), 60_000
    scenario = scenario_of(
        count,
        gain=10 ** rng.uniform(-13, -12, count),
        max_power_watts=rng.uniform(1e-3, 1e-2, count),
        update_bits=rng.uniform(1e2, 1e3, count),
        samples=rng.uniform(5, 20, count),
        capacitance=1e-35,
    )
    plan = fedjoule.plan(at_multiple(scenario, access, 1.05), f"joint-{access}")
    assert 0.01 < np.isclose(plan.power_watts, scenario.devices.max_power_watts).mean() < 1
    assert plan.lower_bound_joules == pytest.approx(plan.objective_joules, rel=1e-8)
    assert plan.to_dict()["decoding"] is None
