import math
from dataclasses import replace

import numpy as np
import pytest

import fedjoule
from fedjoule._extensions.discovery import describe_policies
from support.planning.rounds import still_trace
from support.planning.scenarios import paper_scenario, random_scenario
from support.planning.wide_scenarios import any_scenario

POLICIES = [row["name"] for row in describe_policies() if row["package"] == "fedjoule"]
WEATHER = {"fading_db": 3, "jitter": 0.1}
FLEETS = {
    "cubic": random_scenario(1, 3),
    "measured": random_scenario(2, 3, True),
    "mixed, total": random_scenario(3, 4, "mixed", objective="total"),
}


def records_of(*arguments, **options):
    records = []
    fedjoule.simulate(*arguments, on_round=records.append, **options)
    return records


@pytest.mark.parametrize("fleet", FLEETS)
@pytest.mark.parametrize("policy", POLICIES)
def test_every_policy_runs_on_every_kind_of_device(policy, fleet):
    scenario = FLEETS[fleet].replace(rounds=5, deadline="1.8x")
    plan = fedjoule.plan(scenario, policy)

    kept = fedjoule.simulate(scenario, policy, open_loop=True)
    assert kept.energy_joules == pytest.approx(plan.energy_joules, rel=1e-6)
    assert kept.planned_joules == pytest.approx(plan.energy_joules, rel=1e-6)
    assert kept.duration_seconds == pytest.approx(plan.duration_seconds, rel=1e-6)

    still = fedjoule.simulate(scenario, policy)
    assert still.met_deadline
    assert still.energy_joules <= 1.05 * plan.energy_joules

    shaken = fedjoule.simulate(scenario, policy, **WEATHER)
    assert shaken.met_deadline
    assert (shaken.rounds_completed, shaken.energy_source) == (5, "modelled")
    by_round = sum(device.energy_joules for entry in shaken.rounds for device in entry.devices)
    by_phase = sum(sum(device.phase_joules.values()) for device in shaken.devices)
    assert [by_round, by_phase] == pytest.approx([shaken.energy_joules] * 2)


@pytest.mark.parametrize("rounds", [1, 2, 20])
@pytest.mark.parametrize("deadline", ["1x", "1.02x", "1.5x", "10x"])
def test_in_a_still_world_the_closed_loop_costs_little(rounds, deadline):
    scenario = paper_scenario().replace(rounds=rounds, deadline=deadline)
    result = fedjoule.simulate(scenario)
    assert result.met_deadline
    assert result.warnings == []
    assert 1 - 1e-9 <= result.energy_joules / fedjoule.plan(scenario).energy_joules <= 1.05


def test_under_fading_the_closed_loop_is_on_time_and_the_papers_plan_is_not():
    scenario = paper_scenario().replace(deadline="1.5x")

    def runs(**mode):
        return [fedjoule.simulate(scenario, seed=seed, **WEATHER, **mode) for seed in range(12)]

    reported, unreported = runs(), runs(progress_reports=False)
    assert all(run.met_deadline for run in reported + unreported)
    assert not any(run.met_deadline for run in runs(open_loop=True))
    assert sum(r.energy_joules for r in reported) < sum(r.energy_joules for r in unreported)


@pytest.mark.parametrize("policy", ["joint-tdma", "joint-noma", "pipelined-tdma"])
@pytest.mark.parametrize("from_round", [1, 10, 17])
@pytest.mark.parametrize(("slowdown", "gain"), [(1.5, 1), (1, 0.2)])
def test_a_lasting_change_in_one_device_is_made_up_for(policy, from_round, slowdown, gain):
    scenario = paper_scenario(271)
    trace = still_trace(scenario)
    trace.slowdown[from_round - 1 :, 2] = slowdown
    trace.gain[from_round - 1 :, 2] *= gain
    result = fedjoule.simulate(scenario, policy, trace=trace)
    assert 0.9 * 271 < result.duration_seconds <= 271
    assert result.warnings == []


def test_one_stalled_round_raises_no_alarm():
    scenario = paper_scenario().replace(deadline="1.5x")
    trace = still_trace(scenario)
    trace.slowdown[8, 1] = 4
    result = fedjoule.simulate(scenario, trace=trace)
    assert (result.met_deadline, result.warnings) == (True, [])


def test_a_calm_run_still_keeps_time_for_a_surprise_in_its_last_round():
    scenario = paper_scenario().replace(deadline="1.5x")
    trace = still_trace(scenario)
    trace.gain[-1] *= 0.6
    assert fedjoule.simulate(scenario, trace=trace).met_deadline


def test_overhead_after_each_round_is_made_up_for():
    result = fedjoule.simulate(paper_scenario(271), overhead_seconds=3)
    assert 265 < result.duration_seconds <= 271
    assert result.duration_seconds - sum(
        r.duration_seconds for r in result.rounds
    ) == pytest.approx(60)


def test_a_hopeless_run_says_so_early_and_finishes_flat_out():
    scenario = paper_scenario(166)
    trace = still_trace(scenario)
    trace.slowdown[4:] = 3
    result = fedjoule.simulate(scenario, trace=trace)
    assert (result.rounds_completed, result.met_deadline) == (20, False)
    assert "before round 6 the deadline looked out of reach" in result.warnings[0]
    shortest = 3 * scenario.min_compute_seconds.max() + scenario.min_upload_seconds.sum()
    assert [entry.duration_seconds for entry in result.rounds[5:]] == pytest.approx([shortest] * 15)


def test_a_policy_that_knows_nothing_of_deadlines_still_finishes_a_late_run():
    class HalfSpeed(fedjoule.Policy):
        def plan(self, scenario):
            return fedjoule.Plan.build(scenario, frequency_hertz=1e9)

    scenario = paper_scenario(250)
    trace = still_trace(scenario)
    trace.slowdown[2:] = 1.4
    result = fedjoule.simulate(scenario, HalfSpeed(), trace=trace)
    assert (result.rounds_completed, result.met_deadline) == (20, True)


def test_a_seed_fixes_the_run():
    one, again, other = (
        fedjoule.simulate(paper_scenario(271), seed=s, **WEATHER) for s in (1, np.int64(1), 2)
    )
    assert one == again
    assert one.energy_joules != other.energy_joules


def test_fading_and_jitter_have_the_statistics_that_were_asked_for():
    scenario = replace(random_scenario(0, 100), rounds=40).replace(deadline="3x")
    records = records_of(scenario, "min-delay-tdma", correlation=0.6, open_loop=True, **WEATHER)
    decibels = 10 * np.log10([record.gain / scenario.devices.gain for record in records])
    slowdown = np.array([record.slowdown for record in records])
    assert (decibels.mean(), decibels.std()) == pytest.approx((0, 3), abs=0.25)
    correlation = np.corrcoef(decibels[1:].ravel(), decibels[:-1].ravel())[0, 1]
    assert correlation == pytest.approx(0.6, abs=0.05)
    assert (slowdown.mean(), slowdown.std()) == pytest.approx((1, 0.1), abs=0.006)


@pytest.mark.parametrize("policy", ["joint-tdma", "joint-noma"])
def test_the_wildest_weather_still_gives_finite_figures(policy):
    result = fedjoule.simulate(paper_scenario(271), policy, fading_db=30, jitter=2, correlation=0)
    assert math.isfinite(result.energy_joules + result.duration_seconds)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("fading_db", -1),
        ("fading_db", math.nan),
        ("correlation", 1.5),
        ("jitter", "much"),
        ("seed", -1),
        ("seed", 0.5),
        ("overhead_seconds", math.inf),
        ("selector", 3),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(fedjoule.InputError, match=f"^{name} is"):
        fedjoule.simulate(paper_scenario(), **{name: value})


def test_an_unknown_selector_lists_the_known_ones():
    with pytest.raises(fedjoule.InputError, match="fedcs"):
        fedjoule.simulate(paper_scenario(), selector="ort")


@pytest.mark.parametrize("seed", range(8, 16))
def test_a_mix_of_frequencies_is_finished_in_time_however_often_progress_is_reported(seed):
    scenario = random_scenario(seed, 4, True).replace(rounds=3, deadline="1.5x")
    for record in records_of(scenario, jitter=0.02):
        assert record.duration_seconds < 1.1 * record.planned_seconds


def test_fading_that_does_not_last_needs_a_smaller_reserve():
    scenario = paper_scenario().replace(deadline="1.5x")
    runs = [fedjoule.simulate(scenario, fading_db=3, correlation=0, seed=s) for s in range(4)]
    assert all(run.met_deadline for run in runs)
    assert np.mean([run.duration_seconds for run in runs]) > 0.96 * scenario.deadline_seconds


@pytest.mark.parametrize("seed", [114, 117, 306])
def test_the_reserve_stays_cheap_where_the_last_second_is_dear(seed):
    scenario = any_scenario(seed, 1 + seed % 5)
    scenario = replace(scenario, rounds=6, deadline_seconds=6 * scenario.period_seconds)
    assert fedjoule.simulate(scenario).energy_joules <= 1.05 * fedjoule.plan(scenario).energy_joules


def test_a_straggler_is_cancelled_unless_the_quorum_needs_it():
    scenario = paper_scenario().replace(rounds=3, deadline="1.5x")
    trace = still_trace(scenario)
    trace.slowdown[1, 2] = 100
    cut, waited = (fedjoule.simulate(scenario, trace=trace, quorum=q) for q in (0.5, 1))
    assert [len(entry.devices) for entry in cut.rounds] == [3, 2, 3] and cut.short_of_devices
    assert [len(entry.devices) for entry in waited.rounds] == [3, 3, 3]
    assert cut.rounds[1].duration_seconds < 3.1 * scenario.period_seconds
    assert cut.energy_joules < waited.energy_joules


def test_lost_devices_cost_their_updates_and_now_and_then_a_second_attempt():
    result = fedjoule.simulate(paper_scenario().replace(deadline="3x"), dropout=0.2)
    assert result.rounds_completed == 20
    assert {len(entry.devices) for entry in result.rounds} == {2, 3}
    assert any("trying the round again" in warning for warning in result.warnings)
    by_phase = sum(sum(device.phase_joules.values()) for device in result.devices)
    assert by_phase == pytest.approx(result.energy_joules)
    with pytest.raises(fedjoule.FedjouleError, match="round 1 has 0 of the 2 updates"):
        fedjoule.simulate(paper_scenario(), dropout=1)
