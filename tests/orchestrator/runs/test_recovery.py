"""Kill each kind of process in mid-run."""

import os
import signal
import time

import numpy as np
import psutil
import pytest

from fedjoule_orchestrator._ledger.rows import RoundRow
from support.cluster import IDS, Cluster, saved_weights, wait_for, write_tiny_scenario
from support.commands import call, call_json

ROUNDS = 12
# FedAdam keeps moments in memory, and sampling draws from a generator: a checkpoint has neither.
STATEFUL = {"strategy": "FedAdam", "fraction-train": 0.67, "fraction-evaluate": 1.0}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recovery")
    scenario = write_tiny_scenario(folder / "scenario.toml", rounds=ROUNDS, period=0.2)
    with Cluster(folder, scenario) as cluster:
        yield cluster.start()


@pytest.fixture(scope="module")
def unbroken_weights(cluster):
    return saved_weights(cluster.run(config=STATEFUL))["0"]


def assert_each_round_counts_once(cluster, result):
    assert [round["round"] for round in result["rounds"]] == list(range(1, ROUNDS + 1))
    with cluster.ledger() as ledger:
        starts = [row.start_seconds for row in ledger.rows(RoundRow, result["run_id"])]
    assert starts == sorted(starts) and starts[-1] < result["duration_seconds"]


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM])
def test_a_run_outlives_its_orchestrator(cluster, unbroken_weights, stop):
    run = cluster.start_run(config=STATEFUL)
    cluster.wait_for_round(run, 3)
    cluster.orchestrator.send_signal(stop)
    cluster.orchestrator.wait()
    cluster.serve()
    result = run.result()
    assert "lost the orchestrator" in run.log
    assert np.array_equal(saved_weights(result)["0"], unbroken_weights)
    assert_each_round_counts_once(cluster, result)
    # Each attempt to reconnect has its own channel, and none of the failed ones may live on.
    assert [len(psutil.Process(a.pid).net_connections()) for a in cluster.agents.values()] == [
        1
    ] * 3


def test_a_killed_run_is_resumed_twice(cluster, unbroken_weights):
    run = cluster.start_run("--name", "twice", config=STATEFUL)
    for round in (3, 7):
        cluster.wait_for_round(run, round)
        run.kill()
        run.wait()
        run = cluster.start_run("--resume", "--name", "twice")
    result = run.result()
    assert "round 1/" not in run.log
    assert np.array_equal(saved_weights(result)["0"], unbroken_weights)
    assert_each_round_counts_once(cluster, result)
    assert "repeat itself" not in str(result["warnings"])
    assert not (cluster.state / "journal" / result["run_id"]).exists()
    assert "has completed" in cluster.run("--resume", status=2)["message"]


def test_a_run_is_resumed_after_a_power_cut_at_the_orchestrator(cluster, unbroken_weights):
    run = cluster.start_run(config=STATEFUL)
    cluster.wait_for_round(run, 5)
    cluster.orchestrator.kill()
    cluster.orchestrator.wait()
    with cluster.ledger() as ledger:
        last = ledger.last_exchange(ledger.latest_run().run_id)
    for sequence in range(last.sequence - 3, last.sequence + 1):
        (cluster.state / "journal" / last.run_id / f"{sequence}.replies").write_bytes(b"")
    assert "as in a power cut" in cluster.serve().log
    assert "go on with `fedjoule run --resume`" in run.result(status=1)["message"]
    result = cluster.run("--resume")
    assert np.array_equal(saved_weights(result)["0"], unbroken_weights)
    assert_each_round_counts_once(cluster, result)


def test_a_damaged_ledger_is_refused_and_its_run_resumes_after_a_repair(cluster, unbroken_weights):
    run = cluster.start_run(config=STATEFUL)
    cluster.wait_for_round(run, 5)
    run.stop()
    cluster.orchestrator.stop()
    path = cluster.state / "ledger.sqlite"
    os.truncate(path, path.stat().st_size * 99 // 100)
    serve = cluster.spawn(
        "serve",
        "fedjoule",
        "serve",
        "--state",
        cluster.state,
        "--insecure",
        "--listen",
        cluster.address,
        "--metrics",
        cluster.metrics_address,
        "--json",
    )
    assert f"`fedjoule repair {cluster.state}`" in serve.result(status=2)["message"]
    assert call_json("repair", cluster.state)["runs"][-1]["can_resume"]
    cluster.serve()
    result = cluster.run("--resume")
    assert np.array_equal(saved_weights(result)["0"], unbroken_weights)
    assert_each_round_counts_once(cluster, result)


def test_a_run_that_waits_to_resume_is_not_pruned_and_keeps_its_policy(tmp_path):
    scenario = write_tiny_scenario(tmp_path / "scenario.toml", ["near"], ROUNDS, period=0.2)
    with Cluster(tmp_path, scenario) as cluster:
        run = cluster.start(["near"]).start_run("--wait", "1 s", "--seed", 10**18)
        cluster.wait_for_round(run, 2)
        cluster.agents["near"].kill()
        run.result(status=1)
        run = cluster.start_run("--resume")
        wait_for(lambda: "waiting up to" in run.log, what="the run to wait for its device")
        assert "is being resumed" in call("runs", cluster.state, "--prune", "--keep", 0).stderr
        refusal = cluster.command("policy", "set", "joint-noma", status=1)
        assert "is still starting" in refusal["message"]
        cluster.agent("near")
        assert_each_round_counts_once(cluster, run.result())


def test_a_damaged_journal_is_named(cluster):
    run = cluster.start_run()
    cluster.wait_for_round(run, 2)
    run.kill()
    run.wait()
    path = cluster.state / "journal" / cluster.command("status")["run_id"] / "1.replies"
    path.write_bytes(path.read_bytes()[:-1])
    assert "1.replies is damaged" in cluster.run("--resume", status=1)["message"]


@pytest.mark.paced
def test_a_silent_device_is_noticed_within_five_seconds_and_can_come_back(cluster, tmp_path):
    run = cluster.start_run(scenario=write_tiny_scenario(tmp_path / "long.toml", rounds=10_000))
    cluster.wait_for_round(run, 2)
    cluster.agents["far"].send_signal(signal.SIGSTOP)
    stopped_at = time.monotonic()
    try:
        wait_for(lambda: "'far' left: it was silent" in run.log, what="the lease to lapse")
        assert time.monotonic() - stopped_at < 5
        wait_for(lambda: "2/2 updates" in run.log, what="a round without it")
    finally:
        cluster.agents["far"].send_signal(signal.SIGCONT)
    wait_for(lambda: "3/3 updates" in run.log.partition("'far' has joined")[2], what="its return")
    run.stop()


def test_a_run_short_of_its_quorum_stops_and_is_resumed_when_devices_are_back(cluster):
    run = cluster.start_run("--wait", "1 s")
    cluster.wait_for_round(run, 2)
    for id in IDS[1:]:
        cluster.agents[id].kill()
    message = run.result(status=1)["message"]
    assert "needs 2 of its 3 devices" in message and "'far', 'middle'" in message
    assert cluster.command("status")["run_state"] == "failed"
    for id in IDS[1:]:
        cluster.agent(id)
    assert_each_round_counts_once(cluster, cluster.run("--resume"))


def test_the_journal_keeps_within_its_cap(tmp_path):
    scenario = write_tiny_scenario(tmp_path / "scenario.toml", ["near"], rounds=500, period=0.1)
    with Cluster(tmp_path, scenario) as cluster:
        run = cluster.start(["near"], "--journal-size", "4 kB").start_run()
        cluster.wait_for_round(run, 6)
        run.stop()
        assert "will outgrow the journal" in run.log.partition("round 1/")[0]
        assert "can no longer be resumed" in run.log
        assert "--journal-size" in cluster.run("--resume", status=1)["message"]
        assert sum(path.stat().st_size for path in cluster.state.glob("journal/*/*")) <= 4000
