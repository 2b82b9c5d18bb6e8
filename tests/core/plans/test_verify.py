"""The verifier names the device, the constraint and the excess."""

import dataclasses

import numpy as np
import pytest

import fedjoule
from fedjoule import Plan, verify
from support.planning.noma import group_loads, scenario_of, sorted_prefix_load, wide_scenario
from support.planning.scenarios import paper_scenario, random_scenario, with_deadline

PAPER = paper_scenario(1000)
TRAINING_SECONDS = 25 * 1000 * 6e6 / 16 / 2e9
SLOTS = 4.9e6 / (2e6 * np.log2(1 + 2e-3 * 1e-3 * np.array([100, 150, 200]) ** -3.0 / 1e-13))


def found(plan):
    return [(fault.device, fault.constraint, fault.excess) for fault in verify(plan)]


def only(device, constraint, excess):
    return [(device, constraint, pytest.approx(excess, rel=1e-6, nan_ok=True))]


@pytest.mark.parametrize(
    ("decisions", "expected"),
    [
        ({"frequency_hertz": [2e9, 2.5e9, 2e9]}, only("middle", "frequency", 5e8)),
        ({"power_watts": [2e-3, 2e-3, 3e-3]}, only("far", "power", 1e-3)),
        (
            {"frequency_hertz": [1e9, 2e9, 2e9], "compute_seconds": TRAINING_SECONDS},
            only("near", "work", 12_500),
        ),
        (
            {"power_watts": 2e-3, "upload_seconds": SLOTS / [1, 2, 1]},
            only("middle", "rate", 4.9e6 / SLOTS[1]),
        ),
        ({"upload_start_seconds": [4, 10, 20]}, only("near", "order", TRAINING_SECONDS - 4)),
        ({"upload_start_seconds": [20, 10.5, 10]}, only("middle", "overlap", SLOTS[2] - 0.5)),
        ({"upload_start_seconds": [50, 10, 20]}, only("near", "deadline", 20 * SLOTS[0])),
        ({"bandwidth_hertz": [2e6, 3e6, 2e6]}, only("middle", "bandwidth", 1e6)),
        ({"access": "fdma", "bandwidth_hertz": 1e6}, only(None, "bandwidth", 1e6)),
        ({"access": "noma", "bandwidth_hertz": [2e6, 2e6, 1e6]}, only("far", "bandwidth", 1e6)),
        ({"lower_bound_joules": 2.0}, only(None, "lower-bound", 2 - 0.786635)),
        ({"power_watts": [2e-3, np.nan, 2e-3]}, only("middle", "value", np.nan)),
        ({"power_watts": [2e-3, 2e-3, 0]}, only("far", "value", np.nan)),
        ({"frequency_hertz": [-1, 2e9, 2e9]}, only("near", "value", np.nan)),
        ({"upload_start_seconds": [10, 20, np.inf]}, only("far", "value", np.nan)),
    ],
)
def test_each_broken_constraint_is_named(decisions, expected):
    assert found(Plan.build(PAPER, **decisions)) == expected


def test_the_message_has_the_value_the_limit_and_the_excess():
    (fault,) = verify(Plan.build(PAPER, power_watts=[2e-3, 2e-3, 3e-3]))
    assert str(fault) == (
        "device 'far' [power]: its power is 0.003 W, above its maximum of 0.002 W by 0.001 W"
    )


@pytest.mark.parametrize("access", ["tdma", "noma", "fdma"])
def test_a_real_link_falls_short_of_shannon(access):
    ideal = Plan.build(PAPER, access)
    lossy = dataclasses.replace(ideal, scenario=PAPER.replace(link_efficiency=0.9))
    assert {fault.constraint for fault in verify(lossy)} == {"rate"}
    capped = dataclasses.replace(ideal, scenario=PAPER.replace(max_rate=[1e6, 1e9, 1e9]))
    assert found(capped) == only("near", "top-rate", ideal.rate_bps[0] - 1e6)


def test_a_frequency_that_a_table_lacks_is_refused():
    scenario = random_scenario(1, 1, measured=True, deadline_multiple=100)
    hertz = scenario.devices[0].operating_points[0].frequency_hertz
    assert found(Plan.build(scenario, frequency_hertz=hertz)) == []
    assert found(Plan.build(scenario, frequency_hertz=hertz + 1e6)) == only("d0", "frequency", 1e6)


def test_the_second_step_of_training_is_checked_too():
    steps = {"frequency_hertz": [[1e9, 2e9], [1e9, 3e9], [1e9, 2e9]]}
    plan = Plan.build(PAPER, **steps, compute_seconds=np.full((3, 2), 4.0))
    assert found(plan) == only("middle", "frequency", 1e9)


def test_a_long_slot_is_seen_to_cover_later_ones():
    plan = Plan.build(PAPER, upload_seconds=[20, 2, 2], upload_start_seconds=[5, 10, 15])
    assert found(plan) == only("middle", "overlap", 15) + only("far", "overlap", 10)


@pytest.mark.parametrize("seed", range(40))
def test_the_noma_check_agrees_with_listing_every_group(seed):
    rng = np.random.default_rng(seed)
    scenario = with_deadline(wide_scenario(seed, 1 + seed % 8), 1e30)
    power = scenario.devices.max_power_watts * rng.uniform(0.01, 1, len(scenario.devices))
    seconds = rng.uniform(1, 3, len(power))
    seconds *= group_loads(scenario, power, scenario.devices.update_bits / seconds).max()

    def faults(stretch):
        plan = Plan.build(scenario, "noma", power_watts=power, upload_seconds=seconds * stretch)
        return [fault.constraint for fault in verify(plan)]

    assert faults(1) == []
    assert faults(1 - 1e-6) == ["rate"]


@pytest.mark.parametrize("dip", [0, 0.1])
@pytest.mark.parametrize("seed", range(24))
def test_a_large_fleets_noma_check_agrees_with_a_plain_sort(seed, dip):
    """The cheapest powers fill every prefix, so a little noise on them hides the worst one well."""
    rng, count = np.random.default_rng(seed), 60_000
    scenario = with_deadline(wide_scenario(seed, count), 1e30)
    seconds = scenario.devices.update_bits.sum() / 2e6 / (0.01, 1, 30)[seed % 3]
    power = Plan.build(scenario, "noma", upload_seconds=seconds).power_watts
    # Too little power in the middle ranks puts the worst prefix there.
    ranks = (power * scenario.devices.gain / scenario.devices.update_bits).argsort().argsort()
    power = power * (1 + dip * np.cos(2 * np.pi * ranks / count))
    power *= np.exp(rng.normal(0, (0, 1e-5, 1e-2, 1)[seed % 4], count))
    if seed >= 12:
        # One loud device leaves all the others in a small part of the range.
        power[0] *= 1e12
    uncapped = dataclasses.replace(scenario.devices, max_power_watts=power)
    scenario = dataclasses.replace(scenario, devices=uncapped)
    seconds *= sorted_prefix_load(scenario, power, scenario.devices.update_bits / seconds)

    def faults(load):
        plan = Plan.build(scenario, "noma", power_watts=power, upload_seconds=seconds / load)
        return [fault.constraint for fault in verify(plan)]

    assert faults(1 + 0.99e-7) == []
    assert faults(1 + 1.01e-7) == ["rate"]


def test_a_large_fleets_silent_device_is_named():
    scenario = with_deadline(wide_scenario(0, 60_000), 1e30)
    power = scenario.devices.max_power_watts.copy()
    power[123] = 5e-324
    plan = Plan.build(scenario, "noma", power_watts=power, upload_seconds=1e20)
    assert [(fault.device, fault.constraint) for fault in verify(plan)] == [("123", "rate")]


@pytest.mark.parametrize("power_watts", [1e300, np.longdouble(1e-3)])
def test_a_large_fleets_overload_is_found_at_any_size_and_precision_of_power(power_watts):
    scenario = with_deadline(scenario_of(60_000, max_power_watts=1e300), 1e24)
    plan = Plan.build(scenario, "noma", power_watts=1e-3, upload_seconds=1.0)
    plan = dataclasses.replace(plan, power_watts=np.full(60_000, power_watts))
    assert [fault.constraint for fault in verify(plan)] == ["rate"]


def test_limit_bounds_the_list():
    plan = Plan.build(PAPER, frequency_hertz=3e9, power_watts=1.0)
    assert (len(verify(plan)), len(verify(plan, limit=2))) == (6, 2)


def test_only_a_plan_can_be_verified():
    with pytest.raises(fedjoule.InputError, match="expected a Plan, not dict"):
        verify({})
