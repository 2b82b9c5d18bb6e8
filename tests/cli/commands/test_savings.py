"""`compare`, `plan` and a run tell one story about savings, on boards that draw power at rest."""

import pytest

import fedjoule
from fedjoule import Plan
from fedjoule._files import write_scenario
from fedjoule._planning import advise
from fedjoule._plans import flat_out_reference
from support.commands import PAPER_SCENARIO, call, call_json, write_policy

BOARDS = fedjoule.Scenario.from_arrays(
    board="odroid-hc2", samples=[5000, 5500, 6000], gain="-70 dB", update_size="100 kB",
    rounds=20, local_steps=1, deadline="3x", bandwidth="20 MHz", noise="-94 dBm",
)  # fmt: skip


@pytest.fixture
def boards(tmp_path):
    write_scenario(BOARDS, tmp_path / "boards.toml")
    return tmp_path / "boards.toml"


def test_the_default_objective_saves_above_idle_and_costs_in_total_everywhere(boards):
    options = ("--policy", "joint-tdma", "--policy", "governor")
    compared, run = call_json("compare", boards, *options), call_json("simulate", boards)
    joint = compared["policies"][0]
    assert joint["saving_above_idle"] > 0.3 and joint["saving_total"] < -0.15
    for field in ("saving_above_idle", "saving_total"):
        assert run[field] == pytest.approx(joint[field], abs=0.03)
    assert run["saving_total"] == 1 - run["energy_joules"] / run["flat_out_joules"]
    assert "in total, governor uses" in compared["advice"][1]

    total = fedjoule.plan(BOARDS.replace(objective="total")).energy_joules
    advice = f"joint-tdma would use {1 - total / joint['energy_joules']:.0%} less in total"
    for command, figures in (("plan", joint), ("simulate", run), ("compare", joint)):
        words = " ".join(call(command, boards, *options * (command == "compare")).stdout.split())
        assert advice in words
        above, in_all = (f"{figures[k]:.0%}" for k in ("saving_above_idle", "saving_total"))
        if command == "compare":
            assert f"J {in_all} 229.7 J {above} " in words
        else:
            assert f"Saving {above} above idle (the objective) against running flat out" in words
            assert f"{in_all} in total against" in words


def test_under_total_that_saving_comes_first_and_is_positive(boards):
    write_scenario(BOARDS.replace(objective="total"), boards)
    words = " ".join(call("simulate", boards).stdout.split())
    saving = call_json("simulate", boards)["saving_total"]
    assert saving > 0 and f"Saving {saving:.0%} in total (the objective)" in words
    assert 'objective = "total"' not in words


def test_a_run_ends_with_where_its_energy_went_and_its_advice_in_one_row():
    run, screen = call_json("simulate", PAPER_SCENARIO), call("simulate", PAPER_SCENARIO).stdout
    training = sum(device["phase_joules"]["compute"] for device in run["devices"])
    words = " ".join(screen.split())
    assert f"Spent on training {training / run['energy_joules']:.0%}, transfers" in words
    assert len(run["advice"]) == 2 and "Advice {}; or {}".format(*run["advice"]) in words


def test_without_idle_power_there_is_one_saving():
    screen = call("simulate", PAPER_SCENARIO).stdout
    assert screen.count("against running flat out") == 1 and "(the objective)" not in screen


def test_a_better_policy_is_named_and_a_plugin_is_never_run_for_advice(tmp_path):
    job = BOARDS.replace(objective="total")
    (sentence,) = advise(job, "governor")
    better = fedjoule.plan(job, sentence.split()[2]).energy_joules
    assert f"{1 - better / fedjoule.plan(job, 'governor').energy_joules:.0%} less" in sentence
    assert advise(job, sentence.split()[2]) == []
    assert advise(job, write_policy(tmp_path, ["raise KeyboardInterrupt"])) == []


def test_less_work_is_no_saving():
    even = flat_out_reference(Plan.build(BOARDS.replace(local_steps=2))).energy_joules
    shared = Plan.build(BOARDS.replace(local_steps=2), local_steps=[1, 2, 3], compression="auto")
    assert flat_out_reference(shared).energy_joules == even
    halved = Plan.build(BOARDS.replace(local_steps=2), local_steps=1)
    assert flat_out_reference(halved).energy_joules <= halved.energy_joules < 0.6 * even
