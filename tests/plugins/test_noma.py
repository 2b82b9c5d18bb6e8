"""NOMA's powers and decoding orders, against checks that list every group."""

import numpy as np
import pytest
from scipy.optimize import linprog

import fedjoule
from support.planning.noma import (
    all_groups,
    at_multiple,
    delivered_bps,
    group_loads,
    sorted_prefix_load,
    wide_scenario,
)
from support.planning.scenarios import paper_scenario, random_scenario


@pytest.mark.parametrize("seed", range(30))
def test_the_powers_are_those_of_a_linear_program_over_all_groups(seed):
    scenario = random_scenario(seed, 2 + seed % 7, real_radios=seed % 2 == 0)
    plan = fedjoule.plan(at_multiple(scenario, 1.01), "joint-noma")
    devices, channel, groups = scenario.devices, scenario.channel, all_groups(2 + seed % 7)
    bits_per_hertz = groups @ (plan.rate_bps / devices.link_efficiency) / channel.bandwidth_hertz
    full_snr = devices.max_power_watts * devices.gain / channel.noise_watts
    # The unknowns are powers in milliwatts.
    snr_per_milliwatt = full_snr / devices.max_power_watts / 1e3
    best = linprog(
        1 / devices.amplifier_efficiency,
        A_ub=-groups * snr_per_milliwatt / (2**bits_per_hertz - 1)[:, None],
        b_ub=-np.ones(len(groups)),
        bounds=[(0, 1e3 * watts * (1 + 1e-9)) for watts in devices.max_power_watts],
    )
    ours = 1e3 * (plan.power_watts / devices.amplifier_efficiency).sum()
    assert ours == pytest.approx(best.fun, rel=1e-5)


@pytest.mark.parametrize("seed", range(30))
def test_the_shortest_upload_fills_some_group_exactly(seed):
    scenario = wide_scenario(seed, 1 + seed % 9)
    plan = fedjoule.plan(scenario, "min-delay-noma")
    assert group_loads(scenario, plan.power_watts, plan.rate_bps).max() == pytest.approx(1, 1e-10)


@pytest.mark.parametrize("policy", ["joint-noma", "comm-only-noma", "min-delay-noma"])
@pytest.mark.parametrize("count", [1, 2, 5, 24, 200])
def test_the_decoding_orders_deliver_every_rate(policy, count):
    for seed in range(8):
        scenario = wide_scenario(seed, count, multiple=(1, 1.001, 1.1, 3)[seed % 4])
        plan = fedjoule.plan(scenario, policy)
        decoding = [(share, [int(name) for name in order]) for share, order in plan.decoding]
        assert len(decoding) <= count
        assert sum(share for share, _ in decoding) == pytest.approx(1)
        assert all(share > 0 and sorted(rows) == list(range(count)) for share, rows in decoding)
        delivered = delivered_bps(scenario, plan.power_watts, decoding)
        assert (delivered >= plan.rate_bps * (1 - 1e-7)).all()


def test_only_a_binding_cap_needs_more_than_one_order():
    """At 125 s and 130 s a cap is only just reached, so a second order would be for rounding."""
    plans = [fedjoule.plan(paper_scenario(s), "joint-noma") for s in (124.1, 125, 130, 431)]
    assert [len(plan.decoding) for plan in plans] == [2, 1, 1, 1]


@pytest.mark.parametrize("seed", range(20))
def test_a_large_fleets_shortest_upload_is_that_of_a_plain_sort(seed):
    scenario = wide_scenario(seed, 25_000)
    scenario = scenario.replace(noise=10.0 ** -(7 + seed % 7), deadline=1e20)
    devices = scenario.devices
    seconds = sorted_prefix_load(scenario, devices.max_power_watts, devices.update_bits)
    plan = fedjoule.plan(scenario, "min-delay-noma")
    assert plan.upload_seconds[0] == pytest.approx(seconds, rel=1e-10)


@pytest.mark.parametrize("seconds", [9, 100, 200])
def test_time_has_a_price_where_only_the_upload_can_use_it(seconds):
    """Training dwarfs the uploads, so the search is content just short of the round's end."""
    points = [(1e9, 2, 5000), (2e9, 5, 8000)]
    scenario = paper_scenario().replace(
        rounds=1, gain=1e-9, max_power=1e-3, idle_power=1, operating_points=points
    )
    sooner, plan, later = (
        fedjoule.plan(scenario.replace(deadline=share * seconds), "joint-noma")
        for share in (0.99, 1, 1.01)
    )
    saved_watts = (sooner.objective_joules - later.objective_joules) / (0.02 * seconds)
    assert plan.time_price_watts == pytest.approx(saved_watts, rel=1e-2)
