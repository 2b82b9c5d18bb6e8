"""`fedjoule tune`: the search on made-up learning curves, and the command on real apps."""

import math
import random
import shutil
from pathlib import Path

import pytest

import fedjoule
from fedjoule_cli._starter import write_starter
from fedjoule_cli._studies.tuning.trial import Order, Trial
from support.cluster import TINY_APP, write_tiny_scenario
from support.commands import call, call_json, svg_texts

NEAR, FAR = ["20 m", "30 m", "40 m"], ["400 m", "500 m", "600 m"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The command's own handlers would outlast the test.
    monkeypatch.setattr("signal.signal", lambda *_: None)
    write_starter(tmp_path)
    return tmp_path


@pytest.fixture
def learning(monkeypatch):
    """Call it with accuracy(round, order), which then stands in for the app."""

    def use(accuracy):
        def train(_, order):
            curve = {}
            for round in range(1, order.rounds + 1):
                curve[round] = accuracy(round, order)
                if curve[round] >= (order.enough or math.inf):
                    break
            return Trial(order, len(curve), curve)

        monkeypatch.setattr("fedjoule_cli._studies.tuning.trainer.AppTrainer.__call__", train)

    return use


def with_drift(work, drift):
    """Local steps help less and less. 90% takes work * (1/N + 1/drift) rounds."""
    return lambda m, order: 1 - 0.1 * math.sqrt(work * (1 / order.local_steps + 1 / drift) / m)


def tune(*options, target=0.9, status=0, app="app", scenario="scenario.toml", run=call_json):
    return run("tune", app, "--scenario", scenario, "--target", target, *options, status=status)


def fleet_at(distances):
    Path("devices.csv").write_text(
        "id,distance\n" + "".join(f"at {each},{each}\n" for each in distances)
    )
    return "--devices", "devices.csv", "--deadline", "60 s", "--overhead", "0 s"


def chosen(result):
    return result["best"]["rounds"], result["best"]["local_steps"]


@pytest.mark.parametrize("seed", range(6))
def test_the_choice_is_near_a_grids_best_for_a_third_of_its_training(learning, seed):
    draw, choices = random.Random(seed), []
    work, drift = draw.uniform(15, 60), draw.uniform(8, 60)
    learning(with_drift(work, drift))
    for distances in (NEAR, FAR):
        result = tune(*fleet_at(distances))
        scenario = fedjoule.load_scenario("scenario.toml", "devices.csv").replace(deadline="60 s")
        joules, grid_steps = {}, 0
        for steps in range(1, 33):
            rounds = math.ceil(work * (1 / steps + 1 / drift))
            try:
                plan = fedjoule.plan(scenario.replace(rounds=rounds, local_steps=steps))
            except fedjoule.InfeasibleError:
                continue
            joules[rounds, steps], grid_steps = plan.energy_joules, grid_steps + rounds * steps
        assert result["best"]["energy_joules"] == pytest.approx(joules[chosen(result)])
        assert joules[chosen(result)] <= 1.1 * min(joules.values())
        assert result["training"]["local_steps"] <= grid_steps / 3
        choices.append(chosen(result))
    assert choices[0][0] > choices[1][0], "a far fleet uploads less often"


def test_it_finds_the_few_step_counts_that_can_meet_a_tight_deadline(learning):
    learning(with_drift(40, 40))
    result = tune(*fleet_at(FAR), "--deadline", "18 s")
    scenario = fedjoule.load_scenario("scenario.toml", "devices.csv").replace(deadline="18 s")
    (first,) = (trial for trial in result["trials"] if trial["local_steps"] == 2)
    assert first["ending"] == "deadline" and result["reached"]
    rounds, steps = chosen(result)
    fedjoule.plan(scenario.replace(rounds=rounds, local_steps=steps, deadline=0.95 * 18))


def test_the_choice_holds_for_every_seed_and_for_a_run_of_its_own_length(learning):
    def accuracy(round, order):
        # A schedule: a shorter run learns less in each round. Seed 5 is unlucky.
        pace = (1 - 0.5 / math.sqrt(order.rounds)) * (0.6 if order.seed == 5 else 1)
        return with_drift(20, 30)(round * pace, order)

    learning(accuracy)
    result = tune(*fleet_at(FAR), "--seed", 1, "--seed", 5)
    rounds, steps = chosen(result)
    final = [accuracy(rounds, Order(steps, rounds, seed)) for seed in (1, 5)]
    assert result["best"]["accuracy"] == min(final) >= 0.9
    assert "missed" in {check["ending"] for check in result["checks"]}
    runs = result["trials"] + result["checks"]
    assert result["training"]["local_steps"] == sum(r["rounds"] * r["local_steps"] for r in runs)


def test_a_target_out_of_reach_reports_the_best_found(learning, folder):
    learning(lambda m, order: 0.8 - 0.1 / m - abs(math.log(order.local_steps / 5)) / 10)
    result = tune("--write", "tuned.toml", "--plot", "plot.svg", status=1)
    assert not result["reached"] and result["best"]["local_steps"] == 5
    assert result["best"]["accuracy"] == max(trial["accuracy"] for trial in result["trials"])
    assert not (folder / "tuned.toml").exists()
    assert "The target is out of reach" in svg_texts(folder / "plot.svg")
    assert "The best found is rounds" in tune(status=1, run=call).stdout


def test_the_written_scenario_keeps_the_deadline_in_seconds(learning, folder):
    learning(with_drift(20, 30))
    before = fedjoule.load_scenario("scenario.toml").replace(deadline="4x")
    result = tune("--deadline", "4x", "--write", "tuned.toml", "--plot", "plot.svg", target="90%")
    tuned = fedjoule.load_scenario("tuned.toml")
    assert (tuned.rounds, tuned.local_steps) == chosen(result) != (12, 2)
    assert tuned.deadline_seconds == pytest.approx(before.deadline_seconds)
    less_overhead = tuned.replace(deadline=tuned.deadline_seconds - 0.05 * tuned.rounds)
    assert fedjoule.plan(less_overhead).energy_joules == pytest.approx(
        result["best"]["energy_joules"]
    )
    assert result["best"]["energy_source"] == "modelled"
    labels = {"M = {}, N = {}".format(*chosen(result)), "Energy above idle, modelled (J)"}
    assert labels <= svg_texts(folder / "plot.svg")


def test_the_demos_app_is_tuned_as_it_is():
    result = tune("--max-trials", 2, target=0.85)
    assert result["reached"] and result["best"]["accuracy"] >= 0.85
    for trial in result["trials"]:
        assert all(accuracy < 0.85 for accuracy in trial["accuracies"][:-1])
    assert len({trial["accuracies"][0] for trial in result["trials"]}) == 2


@pytest.mark.parametrize(
    ("config", "tables", "status", "complaint"),
    [
        ("fault='raise'", {}, 1, "the ClientApp of 'near' raised RuntimeError"),
        ("fault='crash'", {}, 1, "ended with status 9"),
        ("min-nodes=5", {}, 2, "the strategy needs 5 devices"),
        ("", {"app": {"accuracy_key": "f1"}}, 2, "one of: accuracy, loss"),
    ],
)
def test_an_app_that_cannot_be_tuned_says_why(folder, config, tables, status, complaint):
    scenario = write_tiny_scenario(folder / "tiny.toml", **tables)
    error = tune("--run-config", config, app=TINY_APP, scenario=scenario, status=status)
    assert complaint in error["message"]


def test_trials_that_all_fail_are_reported_and_not_drawn(monkeypatch):
    def fail(_, order):
        return Trial(order, 1, {}, "it diverged")

    monkeypatch.setattr("fedjoule_cli._studies.tuning.trainer.AppTrainer.__call__", fail)
    result = tune("--max-trials", 1, "--plot", "trade-off.svg", status=1)
    assert (result["best"], result["trials"][0]["failure"]) == (None, "it diverged")
    assert not Path("trade-off.svg").exists()


def test_steps_that_diverge_fail_only_their_trial(folder):
    app = shutil.copytree(TINY_APP, folder / "tiny")
    client = app / "tiny/client_app.py"
    diverges = 'if is_faulty and config["local-epochs"] > 1 and'
    client.write_text(client.read_text().replace("if is_faulty and", diverges))
    scenario = write_tiny_scenario(folder / "tiny.toml", training={"local_steps": 2})
    options = ["--run-config", "fault='nan'", "--max-steps", 2]
    result = tune(*options, app=app, scenario=scenario, target=0.7)
    assert chosen(result) == (2, 1)
    assert "update of no use" in result["trials"][1]["failure"]


@pytest.mark.parametrize(
    ("options", "status", "complaint"),
    [
        (["--target", "high"], 2, "--target is 'high'"),
        (["--target", "nan"], 2, "--target is 'nan'"),
        (["--target", "0"], 2, "above 0"),
        (["--target", "90"], 2, "Give 0.9 or 90%"),
        (["--policy", "joint"], 2, "unknown policy"),
        (["--write", "scenario.toml"], 2, "already exists"),
        (["--write", "no/such.toml"], 2, "not a folder"),
        (["--plot", "plot.gif"], 2, "must end in"),
        (["--run-config", "local-epochs=3"], 2, "to be tuned"),
        (["--run-config", "typo=3"], 2, "no key 'typo'"),
        (["--max-steps", 0], 2, "--max-steps"),
        (["--deadline", "0.1 s"], 3, "not even one round"),
        (["--overhead", "1 h"], 3, "--overhead takes the whole deadline"),
    ],
)
def test_bad_input(learning, options, status, complaint):
    learning(with_drift(20, 30))
    assert complaint in tune(*options, status=status)["message"]
