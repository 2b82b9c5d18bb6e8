"""Each change that is advised is one that a plan bears out."""

import pytest

import fedjoule
from fedjoule._planning import joules_by_use, weigh_changes
from support.commands import write_policy


def job(**keys):
    usual = {
        "rounds": 10, "local_steps": 1, "deadline": "2x", "samples": [1000] * 4,
        "flops_per_sample": "1 MFLOP", "flops_per_cycle": 1, "max_frequency": "1 GHz",
        "capacitance": 1e-27, "update_size": "10 kbit", "bandwidth": "5 MHz",
        "noise": "-100 dBm", "max_power": "200 mW", "gain": 1e-9,
    }  # fmt: skip
    return fedjoule.Scenario.from_arrays(**usual | keys)


def change_of(kind, scenario, policy="joint-tdma"):
    changes = weigh_changes(scenario, policy).changes
    assert len(changes) <= 2
    return next(change for change in changes if change.kind == kind)


def joules(scenario, policy="joint-tdma"):
    return fedjoule.plan(scenario, policy).energy_joules


def test_a_longer_deadline_is_advised_where_it_lets_the_clocks_fall():
    change = change_of("deadline", job(deadline="20 s"))
    assert change.what == "a deadline of 30 s"
    assert change.joules == pytest.approx(joules(job(deadline="30 s")))
    assert change.saving == pytest.approx(1 - 1 / 1.5**2, abs=0.01)


def test_compression_is_advised_where_the_bytes_cost_and_balanced_gets_no_credit_for_it():
    scenario = job(update_size="20 Mbit", gain=1e-12, samples=[10] * 4)
    first, *others = weigh_changes(scenario, "joint-tdma").changes
    assert first.what == 'compression = "auto"' and "check the accuracy" in first.sentence
    assert first.joules == pytest.approx(joules(scenario.replace(compression="auto")))
    assert "the policy balanced" not in [change.what for change in others]


def test_a_slow_device_is_left_out_only_if_the_others_do_its_work():
    ids, keys = ["a", "b", "slow", "c"], {"deadline": "80 s", "objective": "total"}
    change = change_of("devices", job(id=ids, flops_per_cycle=[1, 1, 0.2, 1], **keys))
    assert change.what == "leaving out 'slow'"
    assert change.joules == pytest.approx(joules(job(samples=[4000 / 3] * 3, **keys)))
    # Neither most of the data, nor one of several devices that are alike.
    for samples in ([1000, 1000, 5000, 1000], [1000] * 4):
        changes = weigh_changes(job(samples=samples, idle_power=1, **keys), "joint-tdma").changes
        assert "devices" not in [change.kind for change in changes]


def test_every_change_is_tried_over_cells_and_wires_too():
    cells = {"annex": {"bandwidth": "1 MHz", "noise": "-100 dBm"}}
    links = {"cell": [None, None, "annex", None], "link": ["radio"] * 3 + ["wired"]}
    keys = {"flops_per_cycle": [1, 1, 0.2, 1], "max_rate": "100 Mbit/s", "deadline": "80 s"}
    advice = weigh_changes(job(cells=cells, **links, **keys), "joint-tdma")
    assert advice.tried == weigh_changes(job(**keys), "joint-tdma").tried
    assert advice.changes[0].what == "leaving out 'device-2'"


def test_an_app_with_fixed_steps_is_not_told_to_share_out_its_work():
    scenario = job(flops_per_cycle=[1, 1, 1, 0.7], local_steps=10, idle_power=5, objective="total")
    assert change_of("policy", scenario).what == "the policy balanced"
    assert "balanced" not in str(weigh_changes(scenario, "joint-tdma", can_share_work=False))


def test_a_deadline_out_of_reach_is_weighed_at_full_speed():
    assert change_of("deadline", job(deadline="1 s")).own_joules == pytest.approx(40, rel=0.01)


def test_it_says_when_nothing_helps_and_when_it_has_not_looked(tmp_path):
    nothing = weigh_changes(job(idle_power=100, objective="total"), "joint-tdma")
    assert nothing.tried >= 5
    assert nothing.sentences == ["no change that the model tried would save 3% or more"]
    plugin = weigh_changes(job(), write_policy(tmp_path, ["raise KeyboardInterrupt"]))
    assert plugin.tried == 0 and "not a built-in policy" in plugin.reason
    assert "over 1,000 devices" in weigh_changes(job(samples=[1] * 1001), "joint-tdma").reason


def test_a_use_with_no_reading_is_missing():
    devices = [{"compute": 1, "upload": 2, "idle": None}, {"compute": 4, "download": 8}]
    assert joules_by_use(devices) == {"training": 5, "transfers": 10}
