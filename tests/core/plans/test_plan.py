"""Building a plan from decisions, its energy, and its views."""

import dataclasses
import json

import numpy as np
import pytest
from scipy.optimize import linprog

import fedjoule
from fedjoule import Plan, PolicyError, Scenario, verify
from support.planning.scenarios import paper_scenario, random_scenario

PAPER = paper_scenario(1000)


def board(**changes):
    """12,000 samples a round. The 1.5 GHz point is above the hull, and 2.4 GHz is throttled."""
    points = [(2e9, 8, 4000), (2.4e9, 9, 3500), (1e9, 3, 2000), (1.5e9, 7, 3000)]
    keys = {
        "rounds": 10,
        "local_steps": 12,
        "deadline": 100,
        "samples": 1000,
        "update_size": 1e6,
        "bandwidth": 1e6,
        "noise": 1e-13,
        "gain": [1e-11],
        "max_power": 0.1,
        "idle_power": 2,
        "circuit_power": 1.5,
        "amplifier_efficiency": 0.25,
        "link_efficiency": 0.5,
        "operating_points": points,
    }
    return Scenario.from_arrays(**keys | changes)


def test_a_measured_boards_energy_by_hand():
    plan = Plan.build(board(), compute_seconds=4, upload_seconds=1)
    assert plan.frequency_hertz.tolist() == [[1e9, 2e9]]
    assert plan.compute_seconds[0] == pytest.approx([2, 2])
    # One bit a second a hertz at half of Shannon's rate needs an SNR of 3.
    assert plan.power_watts[0] == pytest.approx(0.03)
    assert plan.compute_joules == pytest.approx(10 * (2 * 1 + 2 * 6))
    assert plan.upload_joules == pytest.approx(10 * (0.03 / 0.25 + 1.5))
    assert (plan.duration_seconds, plan.idle_joules) == pytest.approx((50, 100))
    assert (plan.objective_joules, plan.energy_joules) == pytest.approx((156.2, 256.2))
    total = dataclasses.replace(plan, scenario=board(objective="total"))
    assert total.objective_joules == pytest.approx(256.2)


def test_flat_out_is_the_fastest_point_and_not_the_highest_clock():
    plan = Plan.build(board())
    assert plan.to_dict()["devices"][0]["compute"] == [{"frequency_hertz": 2e9, "seconds": 3}]


def test_with_time_to_spare_a_board_finishes_at_its_thriftiest_point():
    assert Plan.build(board(), compute_seconds=9).compute_seconds.tolist() == [[6, 0]]


@pytest.mark.parametrize("seed", range(10))
def test_two_steps_cost_as_little_as_any_mix_of_points(seed):
    scenario = random_scenario(seed, 4, measured=True, deadline_multiple=100)
    seconds = scenario.min_compute_seconds * np.random.default_rng(seed).uniform(1, 3, 4)
    plan = Plan.build(scenario, compute_seconds=seconds)
    assert verify(plan) == []
    for row, device in enumerate(scenario.devices):
        _, watts, speed = np.transpose(device.operating_points)
        best = linprog(
            watts - device.idle_power_watts,
            A_ub=[np.ones_like(speed), -speed],
            b_ub=[seconds[row], -scenario.work_samples[row]],
        )
        assert plan.round_compute_joules[row] == pytest.approx(best.fun, rel=1e-7)


@pytest.mark.parametrize("access", ["tdma", "fdma"])
def test_powers_and_upload_times_are_each_others_inverse(access):
    scenario = random_scenario(3, 5, real_radios=True, deadline_multiple=100)
    by_power = Plan.build(scenario, access, power_watts=1e-5)
    by_time = Plan.build(scenario, access, upload_seconds=by_power.upload_seconds)
    assert by_time.power_watts == pytest.approx(1e-5)


def test_noma_by_upload_time_decodes_the_strongest_first():
    plan = Plan.build(PAPER, "noma", upload_seconds=10)
    assert verify(plan) == []
    assert plan.decoding == ((1.0, ("near", "middle", "far")),)


@pytest.mark.parametrize(
    ("timing", "starts"),
    [
        ({}, [10, 12, 14]),
        ({"order": ["far", "near", "middle"]}, [12, 14, 10]),
        ({"order": [2, 0, 1], "pipelined": True}, [7, 10, 5]),
        ({"access": "noma"}, [10, 10, 10]),
        ({"access": "fdma"}, [6, 10, 5]),
    ],
)
def test_uploads_start_as_early_as_the_scheme_allows(timing, starts):
    plan = Plan.build(PAPER, compute_seconds=[6, 10, 5], upload_seconds=2, **timing)
    assert plan.upload_start_seconds == pytest.approx(starts)


@pytest.mark.parametrize(
    ("decisions", "message"),
    [
        ({"access": "TDMA"}, "not one of noma, tdma, fdma"),
        ({"power_watts": [1, 2]}, "power_watts has the shape .* or 3: one for each device"),
        ({"power_watts": "2 mW"}, "power_watts must be numbers in SI units"),
        ({"compute_seconds": [5, 0, 5]}, "device 'middle': compute_seconds is 0"),
        ({"frequency_hertz": np.ones((3, 3)), "compute_seconds": 1}, r"shape \(3, 2\)"),
        ({"order": ["far", "far", "near"]}, "each device once"),
        ({"order": ["far", "nobody", "near"]}, "each device once"),
        ({"access": "noma", "pipelined": True}, "NOMA has no turns"),
        ({"upload_start_seconds": 5, "order": [0, 1, 2]}, "not both"),
    ],
)
def test_malformed_decisions_are_explained(decisions, message):
    with pytest.raises(PolicyError, match=message):
        Plan.build(PAPER, **decisions)


def test_the_json_form_has_the_documented_fields():
    shown = json.loads(json.dumps(fedjoule.plan(PAPER, "joint-noma").to_dict(), allow_nan=False))
    assert (shown["policy"], shown["access"]) == ("joint-noma", "noma")
    parts = shown["compute_joules"] + shown["upload_joules"] + shown["idle_joules"]
    assert shown["energy_joules"] == shown["objective_joules"] == parts
    assert shown["min_duration_seconds"] < shown["duration_seconds"] == pytest.approx(1000)
    assert shown["decoding"] == [{"share": 1.0, "order": ["near", "middle", "far"]}]
    assert set(shown["devices"][0]) == {
        *("id", "compute", "power_watts", "rate_bps", "bandwidth_hertz"),
        *("upload_start_seconds", "upload_seconds"),
    }


def test_an_id_stays_text_in_a_notebook():
    page = fedjoule.plan(board(id=["<b>&"]))._repr_html_()
    assert "<td>&lt;b&gt;&amp;</td>" in page


def test_a_malformed_plan_can_still_be_printed():
    assert "malformed" in repr(dataclasses.replace(Plan.build(PAPER), power_watts=np.ones(2)))


def test_a_board_is_scheduled_alike_alone_and_in_a_large_fleet():
    """Large fleets are worked through in blocks, whose longest tables differ."""
    small = random_scenario(0, 30, "mixed", deadline_multiple=100)
    rows = np.arange(30).repeat(700)
    seconds = 1.3 * small.min_compute_seconds
    large = Plan.build(small.with_devices(small.devices.take(rows)), compute_seconds=seconds[rows])
    for row in range(30):
        device = small.with_devices(small.devices.take([row]))
        alone = Plan.build(device, compute_seconds=seconds[row])
        assert (large.frequency_hertz[rows == row] == alone.frequency_hertz).all()
        assert (large.round_compute_joules[rows == row] == alone.round_compute_joules).all()


def test_a_plan_is_read_only_and_leaves_its_authors_arrays_alone():
    given = {
        "frequency_hertz": np.full((3, 2), 1e9),
        "compute_seconds": np.full((3, 2), 5.0),
        "power_watts": np.full(3, 1e-3),
        "upload_start_seconds": np.array([10.0, 20, 30]),
    }
    plan = Plan.build(PAPER, **given)
    for name, column in given.items():
        column *= 2
        assert (getattr(plan, name) == column / 2).all()
        assert not getattr(plan, name).flags.writeable
