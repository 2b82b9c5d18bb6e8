"""What a release wrote still opens whole. The files in stored/ are never edited."""

import json
import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import fedjoule
from fedjoule_agent._hardware.profile import describe_hardware
from fedjoule_orchestrator._ledger.reader import read_ledger
from fedjoule_orchestrator._ledger.rows import TABLES, DeviceRoundRow
from fedjoule_orchestrator._ledger.writer import Ledger
from support.cluster import Cluster, saved_weights
from support.fakes.hardware import put, settings_of
from support.programs import run_command, run_json

pytest_plugins = ["support.fakes.board_fixtures"]

WHOLE_JOULES, CUT_JOULES = 2.757516296388758, 1.416885477039699


@pytest.fixture
def first(tmp_path):
    """A copy of version 1 of each format, since opening a file may migrate it."""
    return shutil.copytree(Path(__file__).with_name("stored") / "1", tmp_path / "stored")


def test_a_ledger_gives_its_runs(first):
    report = run_json("fedjoule", "report", first / "state", "--policy", "joint-tdma")
    runs = {run["name"]: run for run in report["runs"]}
    assert (runs["whole"]["state"], runs["cut"]["state"]) == ("completed", "interrupted")
    assert runs["whole"]["energy_joules"] == pytest.approx(WHOLE_JOULES, rel=1e-12)
    assert runs["cut"]["energy_joules"] == pytest.approx(CUT_JOULES, rel=1e-12)
    assert runs["whole"]["planned_joules"] == pytest.approx(2.5987895867953457, rel=1e-12)
    accuracies = [round["accuracy"] for round in runs["whole"]["by_round"]]
    assert accuracies == pytest.approx([0.1, 0.2, 0.3, 0.4, 0.5, 0.6])
    assert [device["id"] for device in runs["whole"]["devices"]] == ["near", "far"]
    assert (runs["whole"]["ended"], runs["cut"]["ended"]) == ("rounds", None)
    assert runs["whole"]["flat_out_above_idle_joules"] is None
    assert runs["whole"]["app"]["fingerprint"] == "e6abc7dad2de4bb8"


def test_only_an_orchestrator_migrates_a_ledger_on_disk(first):
    def version_and_rows():
        with read_ledger(first / "state") as reader:
            rows = {kind: list(reader.select(kind, "1")) for kind in TABLES}
        with closing(sqlite3.connect(first / "state/ledger.sqlite")) as file:
            return file.execute("PRAGMA user_version").fetchone()[0], rows

    version, rows = version_and_rows()
    assert version == 1 and rows[DeviceRoundRow][0].local_steps is None
    Ledger(first / "state").close()
    assert version_and_rows() == (2, rows)


def test_an_interrupted_run_is_resumed_from_its_journal(first):
    with Cluster(first, first / "scenario.toml", first / "app") as cluster:
        result = cluster.start(["near", "far"]).run("--resume", "--name", "cut")
    assert [round["round"] for round in result["rounds"]] == [1, 2, 3, 4, 5, 6]
    assert saved_weights(result)["0"].tolist() == [6, 6, 6, 6]
    assert result["energy_joules"] > CUT_JOULES
    assert "repeat itself" not in str(result["warnings"])


def test_a_compressed_run_in_a_ledger_of_version_2_is_resumed(first):
    shutil.rmtree(first / "state")
    shutil.copytree(Path(__file__).with_name("stored") / "2/state", first / "state")
    with Cluster(first, first / "scenario.toml", first / "app") as cluster:
        result = cluster.start(["near", "far"]).run("--resume")
    assert saved_weights(result)["0"].tolist() == [6, 6, 6, 6]
    assert result["rounds"][0]["devices"][0]["local_steps"] > 0
    assert not re.search("repeat itself|afresh", str(result["warnings"]))


def test_a_scenario_gives_the_same_plan(first):
    plan = fedjoule.plan(fedjoule.load_scenario(first / "scenario.toml"))
    assert plan.objective_joules == pytest.approx(0.010841374, rel=1e-7)


def test_an_experiment_keeps_its_finished_runs(first):
    design = ["--scenario", first / "scenario.toml", "--simulate", "--fading-db", 2, "--seeds", 2]
    done = run_command("fedjoule", "experiment", *design, "--out", first / "experiment", "--json")
    assert "4 of 4 runs are done" in done.stderr
    assert json.loads(done.stdout)["runs"][0]["energy_joules"] == 1.0325763873446814


def test_a_profile_is_reported(first, board, open_board):
    board.cpufreq(), board.ina2xx(2.0)
    put(board.sys / "firmware/devicetree/base", model="Board")
    put(board.root / "proc", cpuinfo="model name : Processor")
    assert describe_hardware(board.sys) == "Board, Processor, 0 cores"
    shutil.copy(first / "profile.json", put(board.state))
    specs = open_board(app=first / "app").reported_specs()
    assert specs["operating_points"] == ((6e8, 2.7, 600), (1e9, 3.9, 950), (1.5e9, 6.5, 1300))
    assert specs["idle_power_watts"] == 2


def test_a_record_of_changed_settings_is_restored(first, board, open_board):
    policy = put(board.cpufreq(), scaling_governor="userspace", scaling_max_freq=600_000)
    # A record holds only for the boot that wrote it.
    boot_id = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    record = json.loads((first / "restore.json").read_text()) | {"boot_id": boot_id}
    put(board.state, **{"restore.json": json.dumps(record)})
    open_board()
    assert settings_of(policy) == ("ondemand", "600000", "1500000")
