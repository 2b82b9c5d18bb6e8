"""The policy `balanced`: who trains how much, how many bits, and on what clocks."""

from dataclasses import replace

import numpy as np
import pytest

import fedjoule
from fedjoule._files import Trace
from fedjoule._simulation import VirtualRun, conditions
from fedjoule._simulation.apps import ModelledApp
from fedjoule.testing._cases import unequal_devices

# An epoch takes 259.5 s on a Pi and 56.3 s on a Jetson, and a plain model takes 52 s each way.
LAB = fedjoule.Scenario.from_arrays(
    board=["raspberry-pi-4"] * 4 + ["jetson-nano"] * 4,
    samples=1314,
    rounds=40,
    local_steps=1,
    deadline="2x",
    objective="total",
    update_size="26 MB",
    bandwidth="20 MHz",
    noise="-94 dBm",
    gain="-60 dB",
    max_rate="4 Mbit/s",
    download_rate="4 Mbit/s",
)


def with_batches(scenario, batches=10):
    return replace(scenario, devices=scenario.devices.with_columns(batches_per_step=batches))


def steps_by_round(scenario, accuracies):
    run, app = VirtualRun(scenario, "balanced", conditions(scenario)), ModelledApp(scenario, True)
    for accuracy in accuracies:
        yield run.play_round(run.select(), app).local_steps.tolist()
        run.note_accuracy(accuracy)


def test_without_a_target_fast_boards_take_over_whole_epochs_and_the_total_stays():
    plan = fedjoule.plan(LAB.replace(local_steps=3), "balanced")
    assert (plan.compression, plan.local_steps.tolist()) == ("auto", [1] * 4 + [5] * 4)
    assert plan.energy_joules < 0.45 * fedjoule.plan(plan.scenario, "governor").energy_joules
    assert fedjoule.plan(LAB, "balanced").local_steps.tolist() == [1] * 8


def test_an_app_with_batches_is_given_whole_batches_and_a_ready_device_uploads_at_once():
    plan = fedjoule.plan(with_batches(LAB), "balanced")
    assert plan.local_steps.sum() == pytest.approx(8)
    assert plan.local_steps * 10 == pytest.approx(np.round(plan.local_steps * 10))
    assert plan.local_steps[:4].max() < 0.5
    assert plan.upload_start_seconds.min() < plan.ready_seconds.max()


def test_work_that_a_stopped_device_left_undone_is_made_up():
    scenario = with_batches(LAB.replace(rounds=12), 50)
    slowdown = np.ones((12, 8))
    slowdown[2, :4] = 3
    trace = Trace(np.tile(scenario.devices.gain, (12, 1)), slowdown)
    rounds = fedjoule.simulate(scenario, "balanced", trace=trace).rounds
    work = [sum(device.local_steps for device in each.devices) for each in rounds]
    assert len(rounds[2].devices) == 8 and work[2] < 7.5
    assert rounds[2].duration_seconds < 1.1 * rounds[1].duration_seconds
    assert sum(work) == pytest.approx(96, rel=0.01)


def test_with_a_target_slow_boards_join_for_good_once_the_fast_ones_stall():
    accuracies = [0.5, 0.7, 0.8, 0.805, 0.801, 0.85, 0.88]
    steps = list(steps_by_round(LAB.replace(target_accuracy="89%"), accuracies))
    assert steps == [[0] * 4 + [1] * 4] * 5 + [[1] * 4 + [4] * 4] * 2
    at_once = LAB.replace(target_accuracy="89%", policies={"balanced": {"fast_first": False}})
    assert next(steps_by_round(at_once, accuracies)) == steps[-1]


def test_a_target_out_of_reach_still_gets_the_scenarios_work():
    scenario = with_batches(LAB.replace(target_accuracy="99%", rounds=12, local_steps=2))
    assert np.sum(list(steps_by_round(scenario, [0.5] * 12))) >= 0.97 * 12 * 2 * 8


def test_equal_boards_get_like_work_and_dearer_transfers_get_longer_rounds():
    pis = with_batches(LAB.with_devices(LAB.devices.take(range(4))), 100)
    pis = replace(pis, target_accuracy=0.89)
    coded = fedjoule.plan(pis, "balanced").local_steps
    plain = fedjoule.plan(replace(pis, compression="none"), "balanced").local_steps
    slow_coder = fedjoule.plan(replace(pis, coding_rate_bps=8e6), "balanced").local_steps
    assert coded.max() < 1.5 * coded.min()
    assert min(plain.mean(), slow_coder.mean()) > 1.5 * coded.mean()


def test_a_weak_link_sends_fewer_bits_before_the_deadline_is_missed():
    roomy = fedjoule.plan(LAB, "balanced")
    faded = LAB.replace(gain=["-145 dB"] + ["-60 dB"] * 7, deadline=1.2 * roomy.duration_seconds)
    plan = fedjoule.plan(faded, "balanced")
    assert plan.update_bits[0] < 0.8 * roomy.update_bits[0]
    assert plan.update_bits[1:].tolist() == roomy.update_bits[1:].tolist()
    assert plan.duration_seconds == pytest.approx(faded.deadline_seconds)
    with pytest.raises(fedjoule.InfeasibleError):
        fedjoule.plan(faded.replace(compression="lossless"), "balanced")


def test_a_fade_within_the_last_round_costs_bits_and_not_the_deadline():
    scenario = LAB.replace(rounds=3, deadline="1000 s")
    gain = np.tile(scenario.devices.gain, (3, 1))
    gain[2, 0] = 10**-14.5
    records = []
    trace = Trace(gain, np.ones((3, 8)))
    assert fedjoule.simulate(
        scenario, "balanced", trace=trace, on_round=records.append
    ).met_deadline
    assert records[2].delivered.all() and records[2].update_bits[0] < records[1].update_bits[0] / 4


@pytest.mark.parametrize("seed", range(12))
def test_any_fleet_is_planned_with_all_its_work_and_for_no_more_than_pipelined_tdma(seed):
    random = np.random.default_rng(seed)
    scenario = unequal_devices(1 + seed).replace(
        deadline=f"{random.uniform(1, 3)}x",
        compression=str(random.choice(["none", "auto"])),
        download_rate=random.choice([np.inf, 2e7]),
        local_steps=int(random.integers(1, 6)),
    )
    if seed % 2:
        scenario = with_batches(scenario, int(random.integers(2, 40)))
    plan = fedjoule.plan(scenario, "balanced")
    assert plan.local_steps @ scenario.devices.samples >= scenario.work_samples.sum() * (1 - 1e-6)
    assert (
        plan.objective_joules <= 1.01 * fedjoule.plan(scenario, "pipelined-tdma").objective_joules
    )
    for job in (scenario, replace(scenario, target_accuracy=0.9)):
        shortest = fedjoule.plan(job, "balanced").min_duration_seconds
        assert fedjoule.plan(job.replace(deadline=shortest), "balanced").local_steps.any()


@pytest.mark.parametrize(
    "options", [{"work_correction": 2}, {"useful_steps": "3"}, {"fast_first": "no"}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises(fedjoule.InputError, match=next(iter(options))):
        fedjoule.plan(LAB.replace(policies={"balanced": options}), "balanced")
