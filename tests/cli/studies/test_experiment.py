"""Experiments on the simulator: the design, the statistics, resuming and bad input."""

import csv
import fcntl
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import fedjoule
from support.cluster import TINY_APP, write_tiny_scenario
from support.commands import call, call_json, svg_texts, write_policy

NOISY = ("--fading-db", 3, "--jitter", 0.1)
JOINT = "return __import__('fedjoule').plan(scenario)"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The command's own handlers would outlast the test.
    monkeypatch.setattr("signal.signal", lambda *_: None)
    write_tiny_scenario(tmp_path / "scenario.toml")
    return tmp_path


@pytest.fixture
def no_plots(monkeypatch):
    """They take most of a small experiment's time."""
    monkeypatch.setattr("fedjoule_cli._studies.experiment.outcome.draw_summary", lambda *_: None)


def experiment(*options, out="out", status=0, run=call_json):
    job = ("--scenario", "scenario.toml", "--simulate", "--out", out)
    return run("experiment", *job, *options, status=status)


def read_csv(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def figures(runs):
    return [(run["policy"], run["seed"], float(run["energy_joules"])) for run in runs]


def test_the_summary_is_students_interval_of_the_paired_savings(folder):
    result = experiment(*NOISY, "--seeds", 6, "--confidence", 0.9, "--plot", "out/figure.svg")
    scenario = fedjoule.load_scenario("scenario.toml")
    joint, governor = (
        np.array(
            [
                fedjoule.simulate(scenario, name, fading_db=3, jitter=0.1, seed=seed).energy_joules
                for seed in range(6)
            ]
        )
        for name in ("joint-tdma", "governor")
    )
    ours, baseline = result["summary"]
    savings = 1 - joint / governor
    for sample, mean, low, high in (
        (joint, "mean_joules", "low_joules", "high_joules"),
        (savings, "saving", "saving_low", "saving_high"),
    ):
        interval = stats.ttest_1samp(sample, 0).confidence_interval(0.9)
        assert (ours[mean], ours[low], ours[high]) == pytest.approx((sample.mean(), *interval))
    assert (baseline["policy"], baseline["saving"]) == ("governor", None)

    rows = read_csv(folder / "out/runs.csv")
    assert [float(row["energy_joules"]) for row in rows] == [f[2] for f in figures(result["runs"])]
    assert {row["energy_source"] for row in rows} == {"modelled"}
    assert float(read_csv(folder / "out/summary.csv")[0]["saving"]) == ours["saving"]
    assert (folder / "out/energy.pdf").read_bytes().startswith(b"%PDF")
    texts = svg_texts(folder / "out/figure.svg")
    assert {"joint-tdma (n = 6)", "Energy above idle, modelled (mJ)"} <= texts
    assert {f"{100 * ours['saving']:.1f}", "mean and 90% confidence interval"} <= texts


def test_the_order_is_shuffled_in_blocks_and_changes_no_figure(folder, no_plots):
    # It would plan otherwise if a seed missed it, or if its file remembered an earlier run.
    moody = write_policy(
        folder,
        [
            "import random, numpy, fedjoule",
            "globals()['CALLS'] = calls = globals().get('CALLS', 0) + 1",
            "share = 1 - (random.random() + numpy.random.rand() + calls / 9) / 10",
            "return fedjoule.plan(scenario.replace(deadline=share * scenario.deadline_seconds))",
        ],
    )
    first, second = (
        figures(experiment("--policy", moody, "--seeds", 8, "--order-seed", n, out=n)["runs"])
        for n in (0, 1)
    )
    assert first != second and sorted(first) == sorted(second)
    assert [seed for _, seed, _ in first[::2]] == [seed for _, seed, _ in first[1::2]]
    assert {policy for policy, _, _ in first[::2]} == {moody, "governor"}
    assert len({joules for policy, _, joules in first if policy == moody}) == 8


def test_a_failed_run_is_a_row_and_the_rest_go_on(folder):
    fickle = write_policy(
        folder,
        [
            "import random",
            "if not scenario.history and random.random() < 0.5:",
            "    raise RuntimeError('=bad luck')",
            JOINT,
        ],
    )
    printed = experiment(*NOISY, "--policy", fickle, "--plot", "plot.svg", run=call)
    failed = [row for row in read_csv(folder / "out/runs.csv") if row["status"] == "failed"]
    assert sorted(row["seed"] for row in failed) == ["1", "3", "4"]
    assert all("=bad luck" in row["cause"] and not row["energy_joules"] for row in failed)
    assert "2/5" in printed.stdout and "3 runs left out as failed" in printed.stderr
    assert read_csv(folder / "out/summary.csv")[0]["pairs"] == "2"
    assert any("(n = 2)" in text for text in svg_texts(folder / "plot.svg"))


def test_retry_repeats_only_what_was_left_out(folder, no_plots):
    needy = write_policy(folder, ["open('data').close()", JOINT])
    before = experiment("--policy", needy, "--seeds", 2, "--strict", status=1)["runs"]
    (folder / "data").touch()
    assert experiment("--policy", needy, "--seeds", 2)["runs"] == before
    after = experiment("--policy", needy, "--seeds", 2, "--retry", "--strict")["runs"]
    assert [run["status"] for run in after] == ["ok"] * 4
    assert len((folder / "out/state.jsonl").read_text().splitlines()) == 1 + 4 + 2


def test_a_deadline_that_no_policy_meets_is_status_3(folder):
    error = experiment("--deadline", "0.01 s", status=3)
    assert error["error"] == "infeasible" and error["min_duration_seconds"] > 0.15
    assert {row["status"] for row in read_csv(folder / "out/runs.csv")} == {"infeasible"}


def test_resuming_from_any_cut_loses_nothing_and_counts_nothing_twice(folder, no_plots):
    whole = experiment(*NOISY, "--seeds", 2)
    state = (folder / "out/state.jsonl").read_bytes()
    ends = [at + 1 for at, byte in enumerate(state) if byte == ord("\n")]
    for cut in (0, 9, *ends, *(end - 1 for end in ends)):
        (folder / "out/state.jsonl").write_bytes(state[:cut])
        resumed = experiment(*NOISY, "--seeds", 2)
        assert figures(resumed["runs"]) == figures(whole["runs"])
        assert resumed["summary"] == whole["summary"]
        lines = (folder / "out/state.jsonl").read_bytes()
        assert lines.startswith(state[: state.rfind(b"\n", 0, cut) + 1]) and lines.count(b"\n") == 5


def test_ctrl_c_keeps_the_rows_so_far(folder, no_plots):
    (folder / "stop").touch()
    body = ["import os", "if os.path.exists('stop'): raise KeyboardInterrupt", JOINT]
    options = ("--policy", write_policy(folder, body), "--order-seed", 1)
    assert "Interrupted after 1 of 10" in experiment(*options, run=call, status=130).stderr
    assert [row["policy"] for row in read_csv(folder / "out/runs.csv")] == ["governor"]
    (folder / "stop").unlink()
    assert "Resuming: 1 of 10" in experiment(*options, run=call).stderr
    assert len(read_csv(folder / "out/runs.csv")) == 10


def test_warm_ups_do_not_count_and_each_run_follows_a_pause(monkeypatch, no_plots):
    pauses = []
    monkeypatch.setattr("time.sleep", pauses.append)
    result = experiment("--seed", 7, "--warm-up", 2, "--cool-down", "1 min")
    assert pauses == [60] * 3 and len(result["runs"]) == 2
    assert result["summary"][0]["saving"] > 0 and result["summary"][0]["saving_low"] is None


def test_a_changed_design_is_refused_by_name(folder, no_plots):
    mine = write_policy(folder, [JOINT])
    design = ("--policy", mine, "--seeds", 2)
    experiment(*design)
    state = (folder / "out/state.jsonl").read_bytes()

    def refusal(*more):
        return experiment(*design, *more, status=2)["message"]

    assert "--jitter was 0.0, and is now 0.2" in refusal("--jitter", 0.2)
    assert "the seeds was [0, 1], and is now [0, 1, 2]" in refusal("--seeds", 3)
    assert "the policies" in refusal("--policy", "fedl")
    assert "the scenario's training.deadline" in refusal("--deadline", "2 s")
    write_policy(folder, ["pass", JOINT])
    assert "mine.py was" in refusal()
    write_policy(folder, [JOINT])
    assert (folder / "out/state.jsonl").read_bytes() == state
    # How it is summarised is no part of the design.
    turned = experiment(*design, "--policy", "governor", "--baseline", mine, "--energy", "total")
    assert turned["summary"][1]["saving"] < 0
    assert (folder / "out/state.jsonl").read_bytes() == state


def test_a_folder_that_is_not_this_experiments_is_left_alone(folder, no_plots):
    assert "holds other files" in experiment(out=".", status=2)["message"]
    assert "cannot be used" in experiment(out="scenario.toml", status=2)["message"]
    experiment("--seeds", 1)
    path = folder / "out/state.jsonl"
    with path.open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert "another experiment is running" in experiment("--seeds", 1, status=2)["message"]
    header, first, second = path.read_text().splitlines()
    for lines, complaint in (
        ([json.dumps(json.loads(header) | {"version": 2}), first], "has version 2"),
        (["[]", first], "line 1, is damaged"),
        ([header, first[:-9], second], "line 2, is damaged"),
        ([header, json.dumps(json.loads(first) | {"energy_joules": "1"})], "line 2, is damaged"),
    ):
        path.write_text(text := "\n".join(lines) + "\n")
        assert complaint in experiment("--seeds", 1, status=2)["message"]
        assert path.read_text() == text


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ([], "give --simulate"),
        (["--simulate", "--emulate"], "not both"),
        (["--simulate", "app"], "APP has no effect"),
        (["--simulate", "--policy", "joint"], "unknown policy 'joint'"),
        (["--simulate", "--baseline", "no.py:Such"], "no.py"),
        (["--simulate", "--seeds", 2, "--seed", 1], "not both"),
        (["--simulate", "--seeds", 0], "--seeds"),
        (["--simulate", "--confidence", 95], "--confidence is 95"),
        (["--simulate", "--fading-db", "nan"], "fading_db is nan"),
        (["--simulate", "--cool-down", "soon"], "--cool-down"),
        (["--simulate", "--trace", "none.csv"], "none.csv"),
        (["--simulate", "--plot", "plot.gif"], "must end in"),
        (["--emulate", "nowhere"], "not a Flower app"),
        (["--emulate", "app", "--policy", "my.py:Own"], "only with --simulate"),
        (["--emulate", "app", "--run-config", "typo=1"], "no key 'typo'"),
        (["app", "--insecure", "--jitter", 0.1], "--jitter has no effect with connected devices"),
        (["app"], "a certificate is missing"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(folder, options, complaint):
    shutil.copytree(TINY_APP, "app")
    error = call_json("experiment", "--scenario", "scenario.toml", *options, status=2)
    assert complaint in error["message"]
    assert not (folder / "fedjoule-experiment").exists()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda run: replace(run, short_of_devices=True), "delivered no update"),
        (lambda run: replace(run, ended="stopped"), "it was stopped"),
        (lambda run: with_first(run, "devices", energy_joules=None), "'near' gave no reading"),
        (lambda run: with_first(run, "devices", meter_coverage=0.5), "only 50% of the time"),
        (lambda run: with_first(run, "devices", lost_reports="it restarted"), "it restarted"),
        (lambda run: with_first(run, "rounds", policy="fedl"), "round 1 ran with the policy fedl"),
    ],
)
def test_a_run_that_would_pass_for_a_saving_is_left_out(monkeypatch, no_plots, change, cause):
    simulate = fedjoule.simulate

    def spoil_one(scenario, policy, **options):
        run = simulate(scenario, policy, **options)
        return change(run) if (policy, options["seed"]) == ("joint-tdma", 1) else run

    monkeypatch.setattr(fedjoule, "simulate", spoil_one)
    result = experiment("--seeds", 3)
    (flawed,) = (run for run in result["runs"] if run["status"] != "ok")
    assert flawed["status"] == "flawed" and cause in flawed["cause"]
    assert (flawed["energy_joules"] is None) == ("no reading" in cause)
    assert [each["counted_runs"] for each in result["summary"]] == [2, 3]


def with_first(run, name, **changes):
    first, *rest = getattr(run, name)
    return replace(run, **{name: [replace(first, **changes), *rest]})
