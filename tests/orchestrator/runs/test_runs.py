"""Runs on one long-lived cluster, as an operator would start them one after another."""

import shutil
import signal
from itertools import pairwise
from types import SimpleNamespace

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

import fedjoule
from fedjoule._control.controller import Controller
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, EnergyRow, RoundRow
from fedjoule_orchestrator._rounds.rows import Spending, round_row
from support.cluster import IDS, TINY_APP, Cluster, saved_weights, write_tiny_scenario


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("runs")) as cluster:
        yield cluster.start()


def delivered(result):
    return [[device["id"] for device in round["devices"]] for round in result["rounds"]]


def test_result_ledger_metrics_and_status_agree(cluster):
    energy_before = cluster.metric("fedjoule_device_energy_joules_total")
    planned_before = cluster.metric("fedjoule_device_planned_energy_joules_total")
    rounds_before = cluster.metric("fedjoule_rounds_total")
    result = cluster.run(config={"fraction-evaluate": 1.0})

    assert (result["policy"], result["energy_source"]) == ("joint-tdma", "emulated")
    assert delivered(result) == [list(IDS)] * 3
    assert result["accuracy"] == result["rounds"][-1]["accuracy"] > 0.9
    by_round = sum(d["energy_joules"] for round in result["rounds"] for d in round["devices"])
    assert by_round == pytest.approx(result["energy_joules"])
    with cluster.ledger() as ledger:
        rows = list(ledger.rows(EnergyRow, result["run_id"]))
        flat_out = sum(row.flat_out_joules for row in ledger.rows(RoundRow, result["run_id"]))
    evaluations = sum(row.joules for row in rows if row.phase == "evaluate")
    assert result["flat_out_joules"] == pytest.approx(flat_out + evaluations)
    # These devices draw nothing at rest.
    assert result["flat_out_above_idle_joules"] == pytest.approx(result["flat_out_joules"])
    assert result["saving_above_idle"] == pytest.approx(result["saving_total"])
    assert result["ended"] == "rounds"
    assert sum(row.joules for row in rows) == pytest.approx(result["energy_joules"])
    assert {row.phase for row in rows if row.joules} == {"compute", "upload", "evaluate"}
    energy = cluster.metric("fedjoule_device_energy_joules_total") - energy_before
    planned = cluster.metric("fedjoule_device_planned_energy_joules_total") - planned_before
    assert (energy, planned) == pytest.approx((result["energy_joules"], result["planned_joules"]))
    assert cluster.metric("fedjoule_rounds_total") - rounds_before == 3
    status = cluster.command("status")
    assert (status["rounds_completed"], status["run_state"]) == (3, "completed")
    assert {d["id"]: d["connected"] for d in status["devices"]} == dict.fromkeys(IDS, True)


def test_flat_out_the_devices_would_wait_between_rounds_too(tmp_path):
    path = write_tiny_scenario(tmp_path / "s.toml", defaults={"idle_power": 2.0})
    scenario = fedjoule.load_scenario(path)
    round_plan = Controller(scenario, fedjoule.plan).plan_round(scenario.devices, 0.0)
    evaluating = {"near": 1.0, "middle": 4.0, "far": 0.0}
    played = SimpleNamespace(
        run_id="run",
        round_plan=round_plan,
        spending={id: Spending(None, seconds) for id, seconds in evaluating.items()},
        start_seconds=9.0,
        planning_at=0,
        sending_at=0,
        zero_at=0,
        ended_at=0.1,
        cell_wait_seconds=0.0,
    )
    none, some = (round_row(SimpleNamespace(**vars(played), gap_seconds=s)) for s in (0.0, 5.0))
    assert some.flat_out_joules - none.flat_out_joules == pytest.approx(2.0 * (4 + 1 + 5))


def test_an_app_can_neither_print_into_the_result_nor_move_the_model(cluster, tmp_path):
    app = shutil.copytree(TINY_APP, tmp_path / "app")
    with (app / "tiny/server_app.py").open("a") as source:
        source.write("import ctypes, os\nctypes.CDLL(None).puts(b'from C')\n")
        source.write(f"os.system('echo from a child')\nos.chdir({str(tmp_path)!r})\n")
    run = cluster.start_run(app=app, scenario=write_tiny_scenario(tmp_path / "s.toml", rounds=1))
    assert run.result()["model_path"].startswith(str(cluster.folder / "fedjoule-runs"))
    assert "from C" in run.log and "from a child" in run.log


def test_rounds_in_the_run_config_come_before_the_scenarios(cluster):
    run = cluster.start_run(config={"num-server-rounds": 2})
    assert (run.result()["rounds_completed"], run.result()["ended"]) == (2, "rounds")
    assert "sets num-server-rounds to 2, and the scenario has rounds = 3" in run.log


def test_health_service_answers(cluster):
    with grpc.insecure_channel(cluster.address) as channel:
        answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
    assert answer.status == health_pb2.HealthCheckResponse.SERVING


def test_seed_decides_the_weights_and_only_sampled_devices_are_planned(cluster):
    config = {"fraction-train": 0.67}
    first, again, other = (cluster.run("--seed", seed, config=config) for seed in (1, 1, 2))
    assert np.array_equal(saved_weights(first)["0"], saved_weights(again)["0"])
    assert not np.array_equal(saved_weights(first)["0"], saved_weights(other)["0"])
    with cluster.ledger() as ledger:
        assert len(list(ledger.rows(DeviceRoundRow, first["run_id"]))) == 3 * 2


@pytest.mark.parametrize("access", ["tdma", "noma"])
@pytest.mark.parametrize("design", ["joint", "comm-only", "comp-only", "min-delay"])
def test_each_policy_of_the_paper_steers_real_training(cluster, design, access):
    policy = f"{design}-{access}"
    result = cluster.run("--policy", policy)
    assert [(r["policy"], len(r["devices"])) for r in result["rounds"]] == [(policy, 3)] * 3
    with cluster.ledger() as ledger:
        assert {row.access for row in ledger.rows(RoundRow, result["run_id"])} == {access}
        parts = list(ledger.rows(DeviceRoundRow, result["run_id"]))
    assert all(part.frequency_hertz and part.power_watts and part.spent_joules for part in parts)


def test_tdma_grants_never_overlap_and_noma_uploads_are_granted_together(cluster):
    def granted_slots(policy):
        with_policy = cluster.run("--policy", policy)
        with cluster.ledger() as ledger:
            parts = [p for p in ledger.rows(DeviceRoundRow, with_policy["run_id"]) if p.round == 3]
        starts = [part.upload_start_seconds - part.lateness_seconds for part in parts]
        lengths = [part.update_bits / part.granted_rate_bps for part in parts]
        return sorted(zip(starts, np.add(starts, lengths), strict=True)), with_policy

    slots, _ = granted_slots("min-delay-tdma")
    assert all(end <= start + 1e-6 for (_, end), (start, _) in pairwise(slots))
    slots, result = granted_slots("joint-noma")
    assert slots[1][0] == pytest.approx(slots[0][0]) or slots[1][0] == pytest.approx(slots[2][0])
    assert any("decoding is emulated" in note for note in result["notes"])


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("nan", "not finite"),
        ("shape", "wrong shapes"),
        ("complex", "wrong shapes or types"),
        ("garbage", "malformed"),
        ("huge", "bytes"),
        ("metrics", "named unlike"),
        ("raise", "RuntimeError at"),
    ],
)
def test_a_bad_update_is_dropped_and_the_round_goes_on(cluster, fault, cause):
    result = cluster.run(config={"fault": fault, "fault-from-round": 3})
    assert delivered(result) == [list(IDS), list(IDS), ["middle", "far"]]
    assert np.isfinite(saved_weights(result)["0"]).all()
    assert result["short_of_devices"]
    assert any("'near'" in warning and cause in warning for warning in result["warnings"])
    if fault == "raise":
        assert 'raise RuntimeError("the data is missing")' in cluster.agents["near"].log


def test_updates_that_all_weigh_nothing_end_the_run_with_that_cause(cluster):
    config = {"fault": "weightless", "faulty": "0 1 2", "fault-from-round": 2}
    assert "num-examples above 0" in cluster.run(config=config, status=1)["message"]


def test_a_straggler_is_cancelled_on_its_device_and_strict_fails_the_run(cluster):
    config = {"fault": "hang", "fault-from-round": 2}
    result = cluster.run("--patience", "0.5 s", "--strict", config=config, status=1)
    assert delivered(result) == [list(IDS), ["middle", "far"], ["middle", "far"]]
    # What it spent before it was cancelled still counts.
    by_round = sum(d["energy_joules"] for round in result["rounds"] for d in round["devices"])
    assert result["energy_joules"] > by_round * 1.01
    assert delivered(cluster.run()) == [list(IDS)] * 3


def test_a_worker_that_crashes_is_started_again(cluster):
    result = cluster.run(config={"fault": "crash", "fault-from-round": 3})
    assert any("ended with status 9" in warning for warning in result["warnings"])
    assert delivered(cluster.run()) == [list(IDS)] * 3


@pytest.mark.parametrize(
    ("options", "config", "status", "words"),
    [
        (
            [],
            {"fault": "raise", "faulty": "0 1"},
            1,
            ["quorum", "client_app.py:", "data is missing"],
        ),
        (["--quorum", 1], {"fault": "nan"}, 1, ["2 of the 3 updates", "'near'"]),
        ([], {"server-fault": "raise"}, 1, ["ServerApp raised", "server_app.py:"]),
        ([], {"min-nodes": 4}, 2, ["needs 4 devices", "scenario has 3"]),
        ([], {"no-such-key": 1}, 2, ["pyproject.toml", "no-such-key"]),
        ([], {"weights": 2**63}, 2, ["weights", "64 bits"]),
        ([], {"local-epochs": 0}, 2, ["local_steps = 1"]),
        (["--policy", "joint-tmda"], None, 2, ["joint-tdma", "min-delay-noma"]),
        (["--policy", "policy.py:Mine"], None, 2, ["unknown policy"]),
        (["--require-measured"], None, 2, ["is emulated"]),
        (["--quorum", 2], None, 2, ["--quorum"]),
    ],
)
def test_a_bad_run_ends_with_its_cause(cluster, options, config, status, words):
    message = cluster.run(*options, config=config, status=status)["message"]
    assert all(word in message for word in words), message


def test_a_deadline_out_of_reach_names_the_shortest_run(cluster):
    error = cluster.run("--deadline", "0.1 s", status=3)
    assert error["error"] == "infeasible"
    assert 0.15 < error["min_duration_seconds"] < 0.3
    assert "training limits it" in error["message"]


def test_a_device_that_never_connects_is_named_or_left_out(cluster, tmp_path):
    scenario = write_tiny_scenario(tmp_path / "more.toml", ids=("near", "middle", "absent"))
    cluster.wait_for_devices()
    message = cluster.run("--wait", "1 s", scenario=scenario, status=1)["message"]
    assert "'absent' did not connect within 1 s" in message
    assert "not in the scenario: device 'far'" in message
    result = cluster.run("--wait", "1 s", "--start-with-present", scenario=scenario)
    assert delivered(result) == [["near", "middle"]] * 3
    assert result["short_of_devices"]


def test_other_files_on_the_devices_are_a_warning_and_another_project_is_refused(cluster, tmp_path):
    app = shutil.copytree(TINY_APP, tmp_path / "app")
    with (app / "tiny/client_app.py").open("a") as source:
        source.write("# edited\n")
    warnings = cluster.run(app=app)["warnings"]
    assert sum("has the app tiny 1.0.0" in warning for warning in warnings) == 3
    manifest = app / "pyproject.toml"
    manifest.write_text(manifest.read_text().replace('name = "tiny"', 'name = "other"'))
    with cluster.ledger() as ledger:
        latest = ledger.latest_run().run_id
    message = cluster.run(app=app, status=2)["message"]
    assert "has the project 'tiny', but this run is of 'other'" in message
    with cluster.ledger() as ledger:
        assert ledger.latest_run().run_id == latest


def test_local_steps_that_the_app_has_no_key_for_are_a_warning(cluster, tmp_path):
    app = shutil.copytree(TINY_APP, tmp_path / "app")
    manifest = app / "pyproject.toml"
    manifest.write_text(manifest.read_text().replace("local-epochs", "epochs"))
    scenario = write_tiny_scenario(tmp_path / "two.toml", training={"local_steps": 2})
    warning = cluster.run(app=app, scenario=scenario)["warnings"][0]
    assert "'local-epochs'" in warning and "steps_key" in warning


def test_a_second_run_is_refused_and_ctrl_c_frees_the_orchestrator(cluster, tmp_path):
    first = cluster.start_run(scenario=write_tiny_scenario(tmp_path / "long.toml", rounds=500))
    cluster.wait_for_round(first, 1)
    assert "one run at a time" in cluster.run(status=1)["message"]
    first.send_signal(signal.SIGINT)
    assert first.wait(30) == 130
    assert "--resume" in first.log and "Traceback" not in first.log
    assert cluster.run()["rounds_completed"] == 3
    with cluster.ledger() as ledger:
        assert [run.state for run in ledger.runs()[-2:]] == ["interrupted", "completed"]


def test_a_second_agent_with_the_same_id_is_refused(cluster):
    cluster.wait_for_devices()
    first = cluster.agents["near"]
    second = cluster.agent("near")
    cluster.agents["near"] = first
    assert second.wait(60) == 2
    assert "another agent is connected as 'near'" in second.log
    assert first.poll() is None
