from dataclasses import replace

import numpy as np
import pytest

import fedjoule
from support.planning.rounds import (
    as_planned,
    blank_record,
    controller_for,
    first_round,
    still_trace,
)
from support.planning.scenarios import paper_scenario

SCENARIO = paper_scenario(271)
DEVICES = SCENARIO.devices


def seen_after(*records, devices=DEVICES):
    """The devices as the policy sees them after these rounds."""
    controller = controller_for(SCENARIO)
    for record in records:
        controller.observe(record)
    return controller.remaining_scenario(devices, len(records)).devices


def rounds_with(column, *values):
    return [blank_record(n, DEVICES.ids, **{column: v}) for n, v in enumerate(values, 1)]


def test_each_round_is_planned_from_the_time_that_remains():
    controller = controller_for(SCENARIO)
    first = controller.plan_round(DEVICES, 0.0)
    assert first.plan.duration_seconds == pytest.approx(271 - first.reserve_seconds)
    controller.observe(as_planned(first, 0.0, duration_seconds=30.0))
    second = controller.plan_round(DEVICES, 30.0)
    assert (second.round, second.plan.scenario.rounds) == (2, 19)
    assert second.plan.duration_seconds == pytest.approx(241 - second.reserve_seconds)
    assert fedjoule.verify(second.plan) == []


@pytest.mark.parametrize("cost", ["setup", "transport", "gap"])
def test_time_that_the_paper_ignores_is_allowed_for(cost):
    controller, now, periods = controller_for(SCENARIO), 0.0, []
    for _ in range(SCENARIO.rounds):
        round_plan = controller.plan_round(DEVICES, now)
        periods.append(round_plan.plan.round_seconds)
        duration = periods[-1] + (0 if cost == "gap" else 2)
        setup = 2.0 if cost == "setup" else 0.0
        controller.observe(
            as_planned(round_plan, now, duration_seconds=duration, setup_seconds=setup)
        )
        now += periods[-1] + 2
    assert 0.97 * 271 < now <= 271
    # It is spread over the run, and not made up for at the end.
    assert max(periods[3:]) < 1.05 * min(periods[3:])


@pytest.mark.parametrize("cost", ["setup", "training", "gap"])
def test_a_cold_first_round_is_not_expected_every_round(cost):
    controller, now, periods = controller_for(SCENARIO, virtual_clock=False), 0.0, []
    for cold_seconds in (10.0, 0.0, 0.0, 0.0, 0.0):
        round_plan = controller.plan_round(DEVICES, now)
        assert not round_plan.deadline_lost
        periods.append(round_plan.plan.round_seconds)
        record = as_planned(round_plan, now)
        record = replace(
            record,
            duration_seconds=periods[-1] + cold_seconds * (cost != "gap"),
            setup_seconds=cold_seconds * (cost == "setup"),
            compute_seconds=record.compute_seconds + cold_seconds * (cost == "training"),
        )
        controller.observe(record)
        now += periods[-1] + cold_seconds
    assert min(periods) > 0.85 * periods[-1]


def test_a_transports_known_cost_is_allowed_for_until_rounds_have_shown_it():
    controller, now, periods = controller_for(SCENARIO, transport_seconds=4.0), 0.0, []
    for _ in range(4):
        round_plan = controller.plan_round(DEVICES, now)
        periods.append(round_plan.plan.round_seconds)
        controller.observe(as_planned(round_plan, now))
        now += periods[-1]
    assert periods[0] == pytest.approx((271 - 4) / 20 - 4, abs=0.05)
    assert max(periods[:3]) < 11 < 271 / 20 < periods[3]


def test_the_reserve_follows_the_spread_of_rounds():
    def reserve(wobble_seconds):
        controller, now = controller_for(SCENARIO), 0.0
        for index in range(8):
            round_plan = controller.plan_round(DEVICES, now)
            duration = round_plan.plan.round_seconds + wobble_seconds * (-1) ** index
            controller.observe(as_planned(round_plan, now, duration_seconds=duration))
            now += duration
        return controller.plan_round(DEVICES, now).reserve_seconds

    assert 0 < reserve(0) < 0.005 * 271
    assert 3 < reserve(1) < 6 < reserve(2)


@pytest.mark.parametrize(("deadline", "reserve"), [(1, 0.15), (5, 0.25), (20, 0.4), (60, 1)])
def test_a_real_host_gets_a_reserve_against_stalls(deadline, reserve):
    scenario = SCENARIO.replace(samples=10, local_steps=1, update_size=1e3, deadline=deadline)
    assert first_round(scenario, virtual_clock=False).reserve_seconds == pytest.approx(reserve)


def test_a_lasting_slowdown_is_learnt_in_two_rounds_and_jitter_is_averaged():
    steady = [1.0] * 8
    slowed = seen_after(*rounds_with("slowdown", *steady, [1.5, 1, 1], [1.5, 1, 1]))
    assert slowed.samples[0] > 1350
    assert slowed.samples[1:] == pytest.approx(1000)
    jittery = seen_after(*rounds_with("slowdown", *[0.9, 1.1] * 6))
    assert jittery.samples == pytest.approx(1000, rel=0.03)


def test_one_stall_is_half_believed_and_then_forgotten():
    stalled = [*[1.0] * 8, 4.0]
    assert seen_after(*rounds_with("slowdown", *stalled)).samples == pytest.approx(1500)
    assert seen_after(*rounds_with("slowdown", *stalled, 1.0)).samples == pytest.approx(1000)
    assert (seen_after(*rounds_with("slowdown", *stalled, 4.0)).samples > 3000).all()


def test_a_link_that_moved_and_stayed_is_planned_at_its_new_gain():
    weaker = DEVICES.gain / 4
    assert seen_after(*rounds_with("gain", *[weaker] * 3)).gain == pytest.approx(weaker, abs=0)


def test_a_fade_is_not_expected_to_last_the_whole_run():
    gains = [DEVICES.gain * factor for factor in (1.3, 0.8, 1.2, 0.9, 0.25)]
    ratio = seen_after(*rounds_with("gain", *gains)).gain / DEVICES.gain
    assert ((ratio > 0.5) & (ratio < 0.9)).all()


@pytest.mark.parametrize(("decibels", "is_rough"), [(4.5, False), (9, True)])
def test_one_reading_must_be_far_off_the_specs_to_hold_all_spare_time_back(decibels, is_rough):
    scenario = SCENARIO.replace(gain=DEVICES.gain / 100).replace(deadline="1.1x")
    controller, devices = controller_for(scenario), scenario.devices
    controller.observe(*rounds_with("gain", devices.gain * 10 ** (decibels / 10)))
    planned = controller.plan_round(devices, scenario.period_seconds)
    assert (planned.reserve_seconds > 0.6 * planned.slack_seconds) == is_rough


def test_a_newly_reported_gain_is_used():
    reported = DEVICES.with_columns(gain=DEVICES.gain / 2)
    seen = seen_after(*rounds_with("gain", DEVICES.gain, DEVICES.gain), devices=reported)
    assert seen.gain == pytest.approx(reported.gain, abs=0)


def test_the_measured_size_of_an_update_replaces_the_scenarios():
    seen = seen_after(blank_record(1, ["near"], update_bits=9.8e6))
    assert seen.update_bits == pytest.approx(9.8e6)


@pytest.mark.parametrize("reading", [np.nan, 0.0, -1.0, np.inf])
def test_a_missing_or_absurd_reading_teaches_nothing(reading):
    names = ("gain", "slowdown", "update_bits", "granted_rate_bps", "upload_seconds")
    record = blank_record(1, DEVICES.ids, energy_joules=reading, **dict.fromkeys(names, reading))
    assert list(seen_after(record)) == list(DEVICES)


def learn_link(true_rate_bps, rounds=14):
    """Let uploads take as long as the true link needs. Returns the last rounds' plans."""
    controller, now, plans = controller_for(SCENARIO, "comp-only-tdma"), 0.0, []
    for index in range(rounds):
        # The gain varies, which is what tells a top rate from an efficiency.
        devices = DEVICES.with_columns(gain=DEVICES.gain * (1.01, 2.0)[index % 2])
        plans.append(controller.plan_round(devices, now))
        plan = plans[-1].plan
        shannon_bps = 2e6 * np.log2(1 + plan.power_watts * plan.scenario.devices.gain / 1e-13)
        seconds = 4.9e6 / np.minimum(plan.rate_bps, true_rate_bps(shannon_bps, index))
        record = as_planned(plans[-1], now, upload_seconds=seconds, gain=np.full(3, np.nan))
        controller.observe(record)
        now += record.duration_seconds
    return [round_plan.plan.scenario.devices for round_plan in plans]


def test_a_links_efficiency_is_learnt_from_its_uploads():
    for seen in learn_link(lambda shannon_bps, _: 0.6 * shannon_bps)[2:]:
        assert seen.link_efficiency == pytest.approx(0.6, rel=0.12)
        assert np.isinf(seen.max_rate_bps).all()


def test_a_links_top_rate_is_learnt_from_its_uploads():
    for seen in learn_link(lambda shannon_bps, _: np.minimum(shannon_bps, 3e6))[2:]:
        assert seen.max_rate_bps[:2] == pytest.approx(3e6, rel=0.12)
        assert seen.link_efficiency[:2] == pytest.approx(1)


def test_one_slow_upload_is_forgiven_and_a_mended_link_is_trusted_again():
    once = learn_link(lambda bps, index: bps * (0.3 if index == 2 else 1), rounds=6)
    assert all((seen.link_efficiency == 1).all() for seen in once)
    mended = learn_link(lambda bps, index: bps * (0.6 if index < 3 else 1), rounds=18)
    assert mended[3].link_efficiency == pytest.approx(0.6)
    assert mended[-1].link_efficiency == pytest.approx(1)


@pytest.mark.parametrize("policy", ["joint-tdma", "joint-noma", "joint-fdma", "pipelined-tdma"])
@pytest.mark.parametrize("elapsed_seconds", [200.0, 400.0])
def test_a_lost_deadline_is_said_at_once_and_the_run_goes_on_flat_out(policy, elapsed_seconds):
    controller = controller_for(SCENARIO, policy)
    first = controller.plan_round(DEVICES, 0.0)
    assert not first.deadline_lost
    controller.observe(as_planned(first, 0.0, duration_seconds=elapsed_seconds))
    late = controller.plan_round(DEVICES, elapsed_seconds)
    assert late.deadline_lost
    assert late.slack_seconds < 0
    assert fedjoule.verify(late.plan) == []
    for assignment in late.assignments:
        assert [step.frequency_hertz for step in assignment.compute] == [2e9]
        assert assignment.power_watts == 2e-3


def test_the_open_loop_keeps_its_plan_and_raises_no_alarm():
    controller = controller_for(SCENARIO, closed_loop=False)
    first = controller.plan_round(DEVICES, 0.001)
    assert first.slack_seconds == pytest.approx(271 - 149.5674, abs=0.01)
    controller.observe(as_planned(first, 0.0, duration_seconds=200.0))
    late = controller.plan_round(DEVICES, 200.0)
    assert late.plan is first.plan
    assert not (first.deadline_lost or late.deadline_lost)


def test_a_deadline_that_the_specs_rule_out_is_refused_with_the_whole_runs_figures():
    with pytest.raises(fedjoule.InfeasibleError, match="deadline of 140 s") as refusal:
        first_round(paper_scenario(140))
    assert refusal.value.min_duration_seconds == pytest.approx(149.5674, abs=1e-4)
    assert not first_round(paper_scenario(149.5675)).deadline_lost


def test_replaying_the_records_restores_the_controller():
    scenario = replace(SCENARIO, selector="oort")
    records = []
    fedjoule.simulate(scenario, fading_db=3, jitter=0.1, seed=5, on_round=records.append)
    replayed = controller_for(scenario, seed=5)
    for record in records[:12]:
        replayed.observe(record)
    following = records[12]
    ids = replayed.select(DEVICES, following.start_seconds)
    assert ids == list(following.ids)
    devices = DEVICES.take([DEVICES.ids.index(id) for id in ids])
    plan = replayed.plan_round(devices, following.start_seconds).plan
    assert plan.round_seconds == following.planned_seconds


class Spy(fedjoule.Policy):
    """joint-tdma, keeping what it was shown."""

    def __init__(self):
        self.shown = []

    def plan(self, scenario):
        self.shown.append(scenario)
        return fedjoule.plan(scenario)


@pytest.mark.parametrize("changed_from", [0, 6, 19])
def test_the_controller_cannot_see_ahead(changed_from):
    """Two worlds share a past. Until a round in which they differ has ended, so do the plans."""
    random = np.random.default_rng(0)
    one, other = still_trace(SCENARIO), still_trace(SCENARIO)
    one.gain[:] = other.gain[:] = one.gain * random.lognormal(0, 0.4, one.gain.shape)
    one.slowdown[:] = other.slowdown[:] = random.lognormal(0, 0.1, one.gain.shape)
    other.gain[changed_from:] /= 2
    other.slowdown[changed_from:] *= 1.2

    def views_and_rounds(trace):
        spy = Spy()
        result = fedjoule.simulate(SCENARIO, spy, trace=trace)
        return [(s.deadline_seconds, list(s.devices)) for s in spy.shown], result.rounds

    (views, rounds), (other_views, other_rounds) = views_and_rounds(one), views_and_rounds(other)
    assert views[: changed_from + 1] == other_views[: changed_from + 1]
    assert rounds[:changed_from] == other_rounds[:changed_from]
    assert rounds[changed_from] != other_rounds[changed_from]
    assert changed_from == 19 or views[changed_from + 1] != other_views[changed_from + 1]


def test_a_policy_reads_the_history_and_the_remaining_budgets():
    spy = Spy()
    scenario = replace(SCENARIO, devices=DEVICES.with_columns(energy_budget_joules=0.5))
    result = fedjoule.simulate(scenario, spy, jitter=0.1)
    assert spy.shown[0].history == ()
    sixth = spy.shown[5]
    assert sixth.rounds == 15
    assert [record.round for record in sixth.history] == [1, 2, 3, 4, 5]
    assert sixth.history[-1].duration_seconds == result.rounds[4].duration_seconds
    spent = np.sum([[d.energy_joules for d in r.devices] for r in result.rounds[:5]], axis=0)
    assert sixth.devices.energy_budget_joules == pytest.approx(0.5 - spent)
