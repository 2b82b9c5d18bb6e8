"""Settings of several knobs, from a scenario's file to a device's steps."""

import copy
import pickle
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import fedjoule
from fedjoule import InputError, OperatingPoint, Plan, PolicyError, Scenario, Setting
from fedjoule._control import Controller, Pacer
from fedjoule._extensions import POLICY_GROUP, plugin_names
from fedjoule._plans import flat_out

IDLE_WATTS = 2.0


def point(megahertz, gpu_megahertz, watts, speed):
    return OperatingPoint(megahertz * 1e6, watts, speed, gpu_frequency_hertz=gpu_megahertz * 1e6)


# All but one share a CPU clock. BETWEEN lies a little above the hull.
SLOW, BETWEEN, FAST, STARVED = (
    point(1000, 500, 6, 100),
    point(1000, 750, 11.2, 150),
    point(1000, 1000, 16, 200),
    point(500, 1000, 12, 110),
)


def job(seconds, points=(BETWEEN, FAST, STARVED, SLOW), rounds=1, **keys):
    """1,500 samples a round, and an upload of next to no time."""
    return Scenario.from_arrays(
        **{
            "id": ["jetson"],
            "rounds": rounds,
            "local_steps": 1,
            "deadline": rounds * seconds,
            "samples": 1500,
            "update_size": "100 bit",
            "bandwidth": "20 MHz",
            "noise": "-95 dBm",
            "gain": "-60 dB",
            "max_power": "100 mW",
            "idle_power": IDLE_WATTS,
            "operating_points": list(points),
        }
        | keys
    )


def test_a_point_is_still_a_triple_and_keeps_its_knobs():
    hertz, watts, speed = FAST
    assert (hertz, watts, speed) == (1e9, 16, 200)
    assert FAST.setting == Setting(1e9, gpu_frequency_hertz=1e9)
    assert OperatingPoint(1e9, 16, 200) == (1e9, 16, 200) != FAST
    assert FAST._replace(power_watts=17).gpu_frequency_hertz == 1e9
    assert pickle.loads(pickle.dumps(FAST)) == copy.deepcopy(FAST) == FAST
    assert eval(repr(FAST)) == FAST
    with pytest.raises(AttributeError):
        FAST.cores = 4


@pytest.mark.parametrize("policy", ["joint-tdma", "joint-noma", "pipelined-tdma", "joint-fdma"])
def test_a_plan_mixes_two_settings_that_share_a_cpu_clock(policy):
    plan = fedjoule.plan(job(10), policy)
    assert plan.settings_of(0) == (SLOW.setting, FAST.setting)
    assert plan.compute_seconds[0] == pytest.approx([5, 5], rel=1e-3)
    assert plan.compute_joules == pytest.approx(5 * 4 + 5 * 14, rel=1e-3)
    steps = plan.to_dict()["devices"][0]["compute"]
    assert [step["gpu_frequency_hertz"] for step in steps] == [5e8, 1e9]
    assert "GPU 500 MHz" in plan._repr_html_()
    assert flat_out(plan).settings_of(0)[0] == FAST.setting


@pytest.mark.parametrize("policy", plugin_names(POLICY_GROUP))
@pytest.mark.parametrize("seconds", [7.6, 10, 30])
def test_every_policy_plans_with_knobs_and_a_cost_of_switching(policy, seconds):
    plan = fedjoule.plan(job(seconds, rounds=5, switch_time="50 ms", id=["a", "b"]), policy)
    assert plan.compute_joules <= flat_out(plan).compute_joules * (1 + 1e-9)


def test_a_frequency_alone_means_its_fastest_point():
    assert Plan.build(job(20), frequency_hertz=1e9).settings_of(0)[0] == FAST.setting
    moved = replace(fedjoule.plan(job(20)), frequency_hertz=np.full((1, 2), 5e8))
    assert moved.settings_of(0)[0] == STARVED.setting


def test_a_policy_names_a_point_by_its_place():
    plan = Plan.build(job(20), operating_point=0)
    assert plan.settings_of(0)[0] == BETWEEN.setting
    assert (plan.compute_joules, fedjoule.verify(plan)) == (pytest.approx(92), [])
    too_slow = Plan.build(job(20), operating_point=3, compute_seconds=10)
    assert [fault.constraint for fault in fedjoule.verify(too_slow)] == ["work"]
    for place in (4, -1, 0.5):
        with pytest.raises(PolicyError, match=r"'jetson'.* it has 4 points"):
            Plan.build(job(20), operating_point=place)


def test_a_mix_pays_for_two_switches_and_gives_way_to_one_setting():
    cheap = fedjoule.plan(job(10, switch_time="10 ms"))
    assert cheap.settings_of(0) == (SLOW.setting, FAST.setting)
    trained = (cheap.compute_seconds[0] - 0.01) @ [100, 200]
    assert (trained, cheap.compute_joules > 90) == (pytest.approx(1500), True)

    dear = fedjoule.plan(job(10.001, switch_time="0.3 s"))
    assert dear.settings_of(0)[0] == BETWEEN.setting
    assert dear.compute_seconds[0].tolist() == [10, 0]

    unpaid = replace(fedjoule.plan(job(10)), scenario=job(10, switch_time="0.3 s"))
    assert [fault.constraint for fault in fedjoule.verify(unpaid)] == ["work"]


@pytest.mark.parametrize("seed", range(30))
def test_training_is_the_cheapest_of_all_single_points_and_free_mixes(seed):
    random = np.random.default_rng(seed)
    speeds = random.uniform(50, 200, 8)
    points = [
        point(
            random.choice([500, 1000]), 100 + place, 2 + speed**2 / random.uniform(2e3, 3e3), speed
        )
        for place, speed in enumerate(speeds)
    ]
    seconds, switch = 1500 / speeds.max() * random.uniform(1, 3), [0, 0.01, 0.5][seed % 3]
    # Beside a cubic device and one with a plain table.
    scenario = job(
        99,
        id=["cubic", "jetson", "pi"],
        operating_points=[None, points, [(6e8, 3, 400), (1e9, 5, 600)]],
        switch_time=[None, switch, switch],
        **{key: [value, None, None] for key, value in CUBIC.items()},
    )
    plan = Plan.build(scenario, compute_seconds=seconds)
    assert fedjoule.verify(plan) == []
    assert plan.compute_seconds[1].sum() <= seconds * (1 + 1e-8)
    costs = [(watts - 2) * 1500 / speed for _, watts, speed in points if speed * seconds >= 1500]
    for (_, slow_watts, slow), (_, fast_watts, fast) in product(points, points):
        if not switch and slow * seconds < 1500 < fast * seconds:
            fast_seconds = (1500 - slow * seconds) / (fast - slow)
            costs.append((slow_watts - 2) * seconds + (fast_watts - slow_watts) * fast_seconds)
    assert plan.round_compute_joules[1] <= min(costs) * (1 + 1e-9)
    assert switch or plan.round_compute_joules[1] == pytest.approx(min(costs))


CUBIC = {"flops_per_sample": 1e6, "flops_per_cycle": 1, "max_frequency": 1e9, "capacitance": 1e-27}


def assignment_of(scenario, policy="joint-tdma", **options):
    controller = Controller(
        scenario, lambda rest: fedjoule.plan(rest, policy), virtual_clock=True, **options
    )
    return controller.plan_round(scenario.devices, 0.0).assignments[0]


def test_a_pacer_follows_the_settings_and_does_not_switch_at_every_report():
    assignment = assignment_of(job(10, rounds=50, switch_time="10 ms"))
    pacer, now, samples, settings = Pacer(assignment), 0.0, 0.0, []
    speeds = {each.setting: each.samples_per_second for each in (SLOW, FAST)}
    while samples < 1500:
        setting = pacer.update(now, samples / 1500 or None).setting
        settings += [setting] * (settings[-1:] != [setting])
        now, samples = now + 0.05, samples + 0.05 * speeds[setting]
    assert settings[:2] == [SLOW.setting, FAST.setting]
    assert len(settings) <= 3
    assert now == pytest.approx(assignment.upload_start_seconds, rel=0.02)


@pytest.mark.parametrize("switch", [0, 0.02])
def test_a_simulated_run_spends_what_was_planned(switch):
    scenario = job(9, rounds=20, switch_time=switch)
    result, plan = fedjoule.simulate(scenario), fedjoule.plan(scenario)
    assert result.duration_seconds <= scenario.deadline_seconds
    assert result.energy_joules == pytest.approx(plan.energy_joules, rel=0.005)


def test_time_for_trials_is_lent_only_by_a_policy_that_leaves_the_settings_open():
    unknown = job(12, [FAST], rounds=50, objective="total")
    lent = assignment_of(unknown)
    assert (lent.trial_seconds, lent.has_listed_table) == (pytest.approx(12, rel=0.02), False)
    assert assignment_of(unknown, "balanced").trial_seconds >= 11.5
    assert assignment_of(job(12, rounds=50)).has_listed_table
    assert assignment_of(unknown, closed_loop=False).trial_seconds is None
    for baseline in ("min-delay-tdma", "comm-only-tdma", "governor"):
        assert assignment_of(unknown, baseline).trial_seconds is None


def test_knobs_come_back_from_a_file_and_from_a_csv_cell(tmp_path):
    entry = {"frequency": "960 MHz", "power": "12.2 W", "samples_per_second": 119}
    entry |= {"memory_frequency": "1333 MHz", "cores": 4, "power_limit": "150 W"}
    scenario = job(20, [entry, entry | {"cores": 2}], switch_time="20 ms")
    assert scenario.devices.points_of(0)[1].setting == Setting(96e7, None, 1333e6, 2, 150)
    fedjoule._files.write_scenario(scenario, path := tmp_path / "scenario.toml")
    assert fedjoule.load_scenario(path).devices[0] == scenario.devices[0]
    assert scenario.replace(idle_power=1).devices.points_of(0) == scenario.devices.points_of(0)

    cell = "1 GHz / 6 W / 100 / gpu_frequency = 500 MHz | 1 GHz / 16 W / 200 / gpu_frequency=1 GHz"
    (devices := tmp_path / "devices.csv").write_text(f"id,operating_points\nnano,{cell}\n")
    assert fedjoule.load_scenario(path, devices).devices.points_of(0) == (SLOW, FAST)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({}, "duplicate setting 1000 MHz, GPU 1000 MHz"),
        ({"gpu_frequency": 905}, "point 2, gpu_frequency: .*unit"),
        ({"cores": 2}, "cores is in some points but not in point 1"),
        ({"cores": 2.5}, "point 2, cores: must be a whole number"),
        ({"gpu_frequncy": "1 GHz"}, "gpu_frequncy.*gpu_frequency"),
    ],
)
def test_a_bad_knob_is_named(change, message):
    entry = {"frequency": 1e9, "gpu_frequency": 1e9, "power": 9, "samples_per_second": 99}
    with pytest.raises(InputError, match=message):
        job(20, [entry, entry | change])
