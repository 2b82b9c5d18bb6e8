"""Experiments that really train, on the simulator's clock, and arms with settings of their own."""

import json

import pytest

import fedjoule
from fedjoule._files import write_scenario
from fedjoule_cli._studies.trials.job import Job
from fedjoule_cli._studies.trials.process import train
from support.commands import call_json

# An epoch takes 10 s on the first device, and 2 s on the others. A plain model takes 1 s.
JOB = fedjoule.Scenario.from_arrays(
    id=["slow", "fast-1", "fast-2"],
    board="raspberry-pi-4",
    samples=100,
    samples_per_second=[10, 50, 50],
    rounds=60,
    local_steps=1,
    deadline="3x",
    objective="total",
    update_size="80 kB",
    bandwidth="20 MHz",
    noise="-94 dBm",
    gain="-70 dB",
    max_rate="80 kB/s",
    download_rate="80 kB/s",
)
APP = """
import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

import fedjoule

BEST = np.random.default_rng(0).normal(size=20_000).astype("f")
client, server = ClientApp(), ServerApp()


@client.train()
def train(message, context):
    (weights,) = message.content["arrays"].to_numpy_ndarrays()
    for _ in range(context.run_config["local-epochs"]):
        for _ in fedjoule.batches(range(10)):
            weights += context.run_config["rate"] * (BEST - weights)
    content = {"arrays": ArrayRecord([weights]), "metrics": MetricRecord({"num-examples": 100})}
    return Message(RecordDict(content), reply_to=message)


@client.evaluate()
def evaluate(message, context):
    return Message(RecordDict({"metrics": MetricRecord({"num-examples": 1})}), reply_to=message)


@server.main()
def main(grid, context):
    def judge(round, arrays):
        error = np.abs(arrays.to_numpy_ndarrays()[0] - BEST).mean() / np.abs(2 * BEST).mean()
        return MetricRecord({context.run_config["metric"]: 1 - float(error)})

    strategy = FedAvg(fraction_evaluate=context.run_config["evaluate"], min_train_nodes=1)
    rounds = context.run_config["num-server-rounds"]
    strategy.start(grid, ArrayRecord([-BEST]), num_rounds=rounds, evaluate_fn=judge)
"""
MANIFEST = """
project = { name = "bowl", version = "1.0.0" }

[tool.flwr.app]
publisher = "tests"
components = { serverapp = "bowl:server", clientapp = "bowl:client" }

[tool.flwr.app.config]
num-server-rounds = 1
local-epochs = 1
rate = 0.05
metric = "accuracy"
evaluate = 0.0
"""


@pytest.fixture(scope="module")
def app(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bowl")
    (folder / "bowl.py").write_text(APP)
    (folder / "pyproject.toml").write_text(MANIFEST)
    return folder


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("fedjoule_cli._studies.experiment.outcome.draw_summary", lambda *_: None)
    write_scenario(JOB, tmp_path / "scenario.toml")
    return tmp_path


def experiment(*options, status=0, run=call_json):
    return run("experiment", "--scenario", "scenario.toml", "--seeds", 1, *options, status=status)


def test_arms_are_compared_by_their_energy_to_the_target(app, folder):
    arms = ("--policy", "balanced", "--arm", "idle: policy=governor rate=0.001 rounds=2")
    answer = experiment(app, "--train", "--target", "90%", *arms)
    runs = {run["policy"]: run for run in answer["runs"]}
    # Each round of ten steps leaves 0.95 ** 10 of the error, and the fifth brings it under a tenth.
    assert (runs["governor"]["rounds_completed"], runs["governor"]["ended"]) == (5, "target")
    modelled = fedjoule.simulate(JOB.replace(rounds=5), "governor").energy_joules
    assert runs["governor"]["energy_joules"] == pytest.approx(modelled, rel=0.01)
    assert runs["balanced"]["accuracy"] >= 0.9
    assert runs["balanced"]["energy_joules"] < 0.5 * modelled
    assert runs["balanced"]["upload_bytes"] < runs["governor"]["upload_bytes"] / 10
    assert (runs["idle"]["status"], runs["idle"]["rounds_completed"]) == ("missed", 2)
    assert "the target of 90% was not reached" in runs["idle"]["cause"]
    assert [each["policy"] for each in answer["summary"]] == ["balanced", "governor", "idle"]
    result = json.loads(
        (folder / f"fedjoule-experiment/results/{runs['balanced']['position']:04}.json").read_text()
    )
    assert [device["id"] for device in result["rounds"][0]["devices"]] == ["fast-1", "fast-2"]

    changed = experiment(
        app, "--train", "--target", "90%", *arms[:3], "idle: policy=fedl", status=2
    )
    assert "the arm idle was" in changed["message"]


def test_a_target_for_an_app_without_an_accuracy_ends_the_experiment(app):
    options = ("--train", "--target", 0.9, "--run-config", 'metric="score"')
    assert "needs an accuracy" in experiment(app, *options, status=2)["message"]


def trained(app, scenario, policy, world=None, **run_config):
    job = Job(app=app, scenario=scenario, options={"policy": policy, "run_config": run_config})
    data = job.to_dict()
    data["world"] |= world or {}
    return fedjoule.RunResult.from_dict(train(data, dict)["result"])


def test_a_slow_device_is_stopped_on_the_virtual_clock_and_one_in_an_outage_is_missed(app):
    gain, slowdown = [[1e-7] * 3, [1e-7] * 3, [1e-7, 1e-22, 1e-7]], [[1] * 3, [4, 1, 1], [1] * 3]
    scenario = JOB.replace(rounds=3, local_steps=4)
    first, slowed, out = trained(app, scenario, "balanced", {"trace": [gain, slowdown]}).rounds
    assert slowed.devices[0].local_steps < first.devices[0].local_steps / 2
    assert slowed.duration_seconds < 1.5 * first.duration_seconds
    assert [device.id for device in out.devices] == ["slow", "fast-2"]


def test_the_downloads_of_an_evaluation_count(app):
    plain, judged = (
        trained(app, JOB.replace(rounds=2), "governor", evaluate=e) for e in (0.0, 1.0)
    )
    assert judged.download_bytes == pytest.approx(2 * plain.download_bytes, rel=0.01)
    assert judged.duration_seconds == pytest.approx(plain.duration_seconds + 6, rel=0.01)


def test_an_arm_has_its_own_selector_compression_and_steps_in_the_simulator():
    arms = [
        "--arm=coded: policy=governor compression=auto",
        "--arm=long: policy=governor local_steps=2",
        "--arm=few: policy=governor selector=oort",
    ]
    runs = {run["policy"]: run for run in experiment("--simulate", *arms)["runs"]}
    assert runs["coded"]["upload_bytes"] == runs["governor"]["upload_bytes"] / 40
    assert runs["long"]["duration_seconds"] == runs["governor"]["duration_seconds"] + 600
    assert runs["few"]["upload_bytes"] < runs["governor"]["upload_bytes"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--train"], "--train needs the Flower app's folder"),
        (["APP", "--train", "--emulate"], "--train or --emulate"),
        (["APP", "--train", "--target", "120%"], "--target"),
        (["--simulate", "--target", "90%"], "--target has no effect with the simulator"),
        (["--simulate", "--arm", "policy=fedl"], "has no name"),
        (["--simulate", "--arm", "a: fedl"], "'fedl' is not KEY=VALUE"),
        (["--simulate", "--arm", "a: policy='fedl"], "no closing quotation"),
        (["--simulate", "--arm", "a: compression=auto"], "unknown policy 'a'"),
        (["--simulate", "--arm", "fedl: compression=zip"], "--arm fedl: compression"),
        (["--simulate", "--arm", "fedl: selector=nobody"], "nobody"),
        (["--simulate", "--arm", "fedl: rate=1"], "rate would go to an app"),
        (["--simulate", "--policy", "fedl", "--arm", "fedl: rounds=2"], "two arms are named"),
        (["APP", "--train", "--arm", "fedl: rat=1"], "--arm fedl:"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(app, folder, options, words):
    options = [app if option == "APP" else option for option in options]
    assert words in experiment(*options, status=2)["message"]
    assert not (folder / "fedjoule-experiment").exists()
