"""Plans that give each device its own work and bytes, and rounds that start with downloads."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import fedjoule
from fedjoule import Plan
from fedjoule._control.round_plan import assign
from fedjoule._extensions.discovery import policy_names
from fedjoule._plans import flat_out

# A step takes 1, 2 and 4 s flat out, at 2 W above idle. An upload takes 1 s, at 1 W.
JOB = fedjoule.Scenario.from_arrays(
    id=["a", "b", "c"],
    rounds=10,
    local_steps=2,
    deadline="300 s",
    samples=[100, 200, 400],
    update_size="1 Mbit",
    bandwidth="10 MHz",
    noise="-100 dBm",
    gain="-60 dB",
    max_power="200 mW",
    max_rate="1 Mbit/s",
    circuit_power="0.8 W",
    idle_power="1 W",
    operating_points=[("500 MHz", "1.5 W", 50), ("1 GHz", "3 W", 100)],
)
DOWNLOADS = JOB.replace(download_rate="2 Mbit/s")


def policy(**decisions):
    class Given(fedjoule.Policy):
        def plan(self, scenario):
            return Plan.build(scenario, **decisions)

    return Given()


@pytest.mark.parametrize("access", ["tdma", "noma", "fdma"])
def test_each_device_is_planned_for_its_own_steps_and_one_that_sits_out_only_idles(access):
    plan = fedjoule.plan(JOB, policy(access=access, local_steps=[3, 1, 0]))
    assert plan.compute_seconds.sum(axis=1).tolist() == [3, 2, 0]
    assert plan.round_above_idle_joules == pytest.approx([7, 5, 0])
    assert plan.idle_joules == pytest.approx(10 * 3 * plan.round_seconds)
    assert [device["local_steps"] for device in plan.to_dict()["devices"]] == [3, 1, 0]
    assert (
        fedjoule.verify(flat_out(plan)) == fedjoule.verify(pickle.loads(pickle.dumps(plan))) == []
    )


def test_a_budget_of_bits_shortens_the_slot_and_turns_compression_on():
    plan = fedjoule.plan(JOB, policy(update_bits=[1e5, 2e5, np.inf]))
    assert plan.compression == "auto"
    assert plan.upload_seconds == pytest.approx([0.1, 0.2, 1 / 40])
    coding_seconds = 2e6 / 8 / 30e6
    assert plan.round_compute_joules[0] == pytest.approx(2 * (2 + coding_seconds))
    assert [a.budget_bits for a in assign(plan, JOB.devices.samples, adapts=True)] == [
        1e5,
        2e5,
        None,
    ]


@pytest.mark.parametrize(
    ("decisions", "words"),
    [
        ({"local_steps": [1, -2, 1]}, r"'b' \[local-steps\]: its local_steps of -2 are negative"),
        ({"local_steps": -1}, "negative"),
        ({"local_steps": [1, np.nan, np.inf]}, "of nan are out of range"),
        ({"local_steps": 0}, "everyone sits out"),
        ({"local_steps": [1, 2]}, "local_steps has the shape"),
        ({"local_steps": [9, 1, 1], "frequency_hertz": 1e9, "compute_seconds": 8}, r"'a' \[work\]"),
        ({"update_bits": [1e5, 0, 1e5]}, r"'b' \[bits\]"),
        ({"update_bits": 1e5, "compression": "lossless"}, "keeps to a budget"),
        ({"compression": "zip"}, "compression is 'zip'"),
        ({"config": [{}, {"lr": None}, {}]}, r"'b' \[config\]: its config's 'lr' is None"),
        ({"config": {"sizes": [1, "two"]}}, "'sizes'"),
        ({"config": [{}]}, "config has 1 dicts"),
        ({"work_correction": 2}, "work_correction is 2"),
    ],
)
@pytest.mark.parametrize("scenario", [JOB, DOWNLOADS])
def test_unsound_work_and_bytes_are_refused_by_name(scenario, decisions, words):
    with pytest.raises(fedjoule.PolicyError, match=words):
        fedjoule.plan(scenario, policy(**decisions))


def test_an_assignment_carries_the_config_and_corrects_for_uneven_work():
    config = [{"lr": np.float32(0.5)}, {}, {}]
    plan = fedjoule.plan(JOB, policy(local_steps=[4, 1, 0], config=config, stops_on_time=True))
    a, b, c = assign(plan, JOB.devices.samples, adapts=True)
    assert (a.config, type(a.config["lr"]), type(a.local_steps)) == ({"lr": 0.5}, float, int)
    # Factors of 1 and 2 would have a mean of 5/3, since b has twice the samples.
    assert (a.update_scale(4), b.update_scale(1), b.update_scale(0.01)) == pytest.approx(
        (0.9, 1.8, 3)
    )
    # One fast device with few samples is scaled down, and the others are left alone.
    lone = assign(Plan.build(JOB, local_steps=[4, 1, 1]), JOB.devices.samples, adapts=True)
    assert [each.update_scale(each.local_steps) for each in lone] == [0.5, 1, 1]
    assert (a.stop_seconds, b.stop_seconds) == pytest.approx((4, 5), abs=0.01)
    assert (c.local_steps, c.compute, c.stop_seconds) == (0, (), None)
    for even in assign(fedjoule.plan(JOB), JOB.devices.samples, adapts=True):
        assert (even.update_scale(1.5), even.stop_seconds) == (1, None)


def test_the_longest_training_is_served_first_and_uploads_wait_for_the_link():
    plan = Plan.build(DOWNLOADS, local_steps=[0.1, 1, 1], pipelined=True)
    assert plan.download_start_seconds.tolist() == [1, 0.5, 0]
    assert plan.upload_start_seconds == pytest.approx([1.6, 3, 4.5])
    assert plan.download_joules == pytest.approx(10 * 3 * 0.5 * 0.4)
    first = Plan.build(DOWNLOADS, local_steps=[0.1, 1, 1], pipelined=True, download_order=[0, 1, 2])
    assert first.upload_start_seconds[0] == 1.5
    (violation,) = fedjoule.verify(replace(first, upload_start_seconds=np.array([1.0, 3, 6])))
    assert "downloads hold the link until 1.5 s" in violation.message


@pytest.mark.parametrize("name", policy_names())
@pytest.mark.parametrize("compression", ["none", "auto"])
def test_every_policy_plans_downloads_and_coding_within_the_deadline(name, compression):
    scenario = DOWNLOADS.replace(compression=compression, receive_share=1.25)
    plan = fedjoule.plan(scenario, name)
    assert plan.download_joules == pytest.approx(15 if compression == "none" else 15 / 20)
    assert plan.upload_start_seconds.min() >= plan.download_seconds.sum()
    with pytest.raises(fedjoule.InfeasibleError) as refusal:
        fedjoule.plan(scenario.replace(deadline="1 s"), name)
    shortest = refusal.value.min_duration_seconds
    assert fedjoule.plan(scenario.replace(deadline=shortest * 1.0001), name).download_joules > 0


def test_a_multiple_counts_plain_downloads_under_any_compression():
    for compression in ("none", "auto"):
        scenario = DOWNLOADS.replace(deadline="2x", compression=compression)
        assert scenario.deadline_seconds == pytest.approx(2 * 10 * (1.5 + 8 + 3))
