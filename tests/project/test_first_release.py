"""Programs of the first release work with today's, and train to the same weights."""

import subprocess

import numpy as np
import pytest

from fedjoule import Setting
from support.cluster import Cluster, saved_weights, write_cell_scenario, write_tiny_scenario
from support.fakes.hardware import FakeBoard
from support.fakes.jetson import make_jetson, trained_at, write_jetson_app, write_jetson_scenario
from support.first_release import install_first_release
from support.programs import BIN, run_json

IDS, ROUNDS = ("near", "far"), 8
# FedAdam keeps moments in memory, so a resumed run must replay its journal.
STATEFUL = {"strategy": "FedAdam", "fraction-evaluate": 1.0, "min-nodes": 2}


@pytest.fixture(scope="module")
def first(pytestconfig):
    commands = install_first_release(pytestconfig.cache.mkdir("first-release"))
    where = [commands / "python", "-P", "-c", "import fedjoule; print(fedjoule.__file__)"]
    assert subprocess.check_output(where, text=True).startswith(str(commands.parent))
    return commands


def test_a_lab_is_upgraded_one_program_at_a_time(first, tmp_path):
    scenario = write_tiny_scenario(tmp_path / "scenario.toml", IDS, ROUNDS, period=0.15)
    with Cluster(tmp_path, scenario) as cluster:

        def start_run(commands, *options):
            cluster.commands = commands
            return cluster.start_run("--patience", "60 s", *options, config=STATEFUL)

        def weights_of(run):
            result = run.result()
            assert [len(round["devices"]) for round in result["rounds"]] == [2] * ROUNDS
            assert all(device["energy_joules"] > 0 for device in result["devices"])
            return saved_weights(result)["0"].tolist()

        cluster.commands = first
        cluster.start(IDS)
        unbroken = weights_of(start_run(first))
        assert any(unbroken)

        cluster.agents["far"].stop()
        cluster.commands = BIN
        # Its own app serves the first release's runs, and it is sent that of today's.
        cluster.agent("far", "--accept-apps")
        assert weights_of(start_run(first)) == unbroken, "today's agent, the first orchestrator"

        cut = start_run(first, "--name", "cut")
        cluster.wait_for_round(cut, 2)
        cluster.orchestrator.kill()
        cut.kill()
        cluster.orchestrator.wait()
        cluster.commands = BIN
        cluster.serve()
        # From here on the first release's agent trains with today's orchestrator.
        resumed = start_run(BIN, "--resume", "--name", "cut")
        assert weights_of(resumed) == unbroken, "the first release's run, resumed today"
        assert "round 1/" not in resumed.log and "the app's bundle" in resumed.log
        assert weights_of(start_run(first)) == unbroken, "the first `run`, today's orchestrator"

        cluster.commands, config = BIN, {"weights": 10_000, "min-nodes": 2}
        mixed = cluster.run("--patience", "60 s", "--compression", "auto", config=config)
        assert [len(round["devices"]) for round in mixed["rounds"]] == [2] * ROUNDS
        assert 0.5 < mixed["upload_bytes"] / mixed["plain_upload_bytes"] < 0.6
        assert any("'near' gets plain bytes" in warning for warning in mixed["warnings"])

        wired = write_cell_scenario(tmp_path / "wired.toml", {"near": None, "far": "annex"}, ROUNDS)
        run = cluster.start_run("--patience", "60 s", scenario=wired, config=STATEFUL)
        assert weights_of(run) == unbroken, "the first release's agent, planned as wired"


def test_a_first_release_agent_on_a_jetson_is_planned_by_its_cpu_alone(first, tmp_path):
    make_jetson(board := FakeBoard(tmp_path / "board"))
    table = [Setting(8e8, 7e8, 1.4e9), Setting(1.2e9, 1.3e9, 2.1e9), Setting(2e9, 1.3e9, 2.1e9)]
    scenario = write_jetson_scenario(tmp_path / "scenario.toml", 2, 1.0, 100, table)
    with Cluster(tmp_path, scenario, write_jetson_app(board, 100), {"PATH": ""}) as cluster:
        cluster.serve()
        cluster.commands = first
        cluster.agent("jetson", *board.flags('[device]\ntrains_on = "cpu"'), emulate=False)
        cluster.commands = BIN
        assert cluster.run("--open-loop", "--patience", "60 s")["rounds_completed"] == 2
    assert [list(call) for call in trained_at(board)] == [[table[1]]] * 2


def test_the_demo_gives_the_weights_of_the_first_release(first, tmp_path):
    then, now = (
        saved_weights(run_json(program, "demo", "--rounds", 2, "--out", tmp_path / name))
        for name, program in (("then", first / "fedjoule"), ("now", "fedjoule"))
    )
    assert then and then.keys() == now.keys()
    assert all(np.array_equal(then[name], now[name]) for name in then)
