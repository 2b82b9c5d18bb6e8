"""`experiment` and `tune` with real processes: emulated devices, and an orchestrator's."""

import csv
import json
import shutil

import numpy as np
import pytest

from support.cluster import (
    TINY_APP,
    Cluster,
    are_gone,
    descendants,
    saved_weights,
    wait_for,
    write_tiny_scenario,
)

IDS = ("near", "far")
COUNTER = "\nCALLS = iter(range(999))\n"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The app's server and clients each keep a count in a global, which must not be shared."""
    folder = tmp_path_factory.mktemp("lab")
    app = shutil.copytree(TINY_APP, folder / "app")
    for name, line, counted in (
        (
            "client_app",
            "    arrays = ArrayRecord([weights])\n",
            "    weights += next(CALLS) / 50\n",
        ),
        ("server_app", '    print("a line that the app prints")\n', "    assert not next(CALLS)\n"),
    ):
        path = app / "tiny" / f"{name}.py"
        source = path.read_text()
        assert line in source
        path.write_text(source.replace(line, counted + line) + COUNTER)
    scenario = write_tiny_scenario(folder / "scenario.toml", IDS, rounds=2, period=0.4)
    with Cluster(folder, scenario, app) as cluster:
        yield cluster.start(IDS)


def start(cluster, command, *options, connected=True):
    reach = ["--orchestrator", cluster.address, "--insecure"] if connected else []
    job = [cluster.app, "--scenario", cluster.scenario]
    return cluster.spawn(command, "fedjoule", command, *job, *options, *reach, "--json")


def test_a_killed_experiment_resumes_and_its_seeds_decide_the_weights(cluster):
    options = ["--seeds", 2, "--warm-up", 0, "--cool-down", "0.01 s", "--out", "connected"]
    first = start(cluster, "experiment", *options)
    log = cluster.folder / "connected/logs/0002.log"
    wait_for(lambda: log.exists() and "rounds of" in log.read_text(), what="the second run")
    children = descendants(first)
    first.kill()
    wait_for(lambda: are_gone(children), what="its run to stop")
    kept = (cluster.folder / "connected/state.jsonl").read_text().splitlines()[1:]

    result = start(cluster, "experiment", *options).result()
    runs = {(run["policy"], run["seed"]): run for run in result["runs"]}
    assert len(runs) == len(result["runs"]) == 4
    assert kept and result["runs"][: len(kept)] == list(map(json.loads, kept))
    assert {(run["status"], run["energy_source"]) for run in runs.values()} == {("ok", "emulated")}
    weights = {cell: saved_weights(run)["0"] for cell, run in runs.items()}
    for seed in (0, 1):
        np.testing.assert_array_equal(weights["governor", seed], weights["joint-tdma", seed])
    assert not np.array_equal(weights["governor", 0], weights["governor", 1])


def test_the_orchestrator_says_which_policies_exist(cluster):
    error = start(cluster, "experiment", "--policy", "joint", "--out", "typo").result(2)
    assert "unknown policy 'joint'" in error["message"]
    assert not (cluster.folder / "typo").exists()


def test_emulated_devices_fade_as_the_seed_says_and_are_stopped(cluster):
    options = ["--emulate", "--baseline", "joint-tdma", "--seed", 4, "--fading-db", 3]
    process = start(cluster, "experiment", *options, "--out", "emulated", connected=False)
    wait_for((cluster.folder / "emulated/logs/0001.log").exists, 120, "the run")
    children = descendants(process)
    (run,) = process.result()["runs"]
    assert (run["status"], run["energy_source"], run["rounds_completed"]) == ("ok", "emulated", 2)
    assert "warm-up 1/1" in process.log and "failed" not in process.log
    assert len(children) > len(IDS)
    wait_for(lambda: are_gone(children), what="the fleet to stop")
    with (cluster.folder / "emulated/traces/seed-4.csv").open() as file:
        assert len({row["gain"] for row in csv.DictReader(file)}) == 4


def test_tuning_on_devices_stops_at_the_target_and_agrees_with_tuning_here(cluster):
    options = ["--target", 0.67, "--max-trials", 1, "--seed", 3, "--deadline", "2 s"]
    there = start(cluster, "tune", *options).result()
    assert there["reached"] and there["training"]["rounds"] == 2 * there["best"]["rounds"] > 2
    with cluster.ledger() as ledger:
        assert ledger.latest_run().rounds == there["best"]["rounds"]
    assert there == start(cluster, "tune", *options, connected=False).result()
