"""Real processes and the real drivers, on a fake Jetson."""

import json
import signal

import pytest

from fedjoule import Setting
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow
from support.cluster import Cluster, wait_for
from support.fakes.hardware import FakeBoard, put
from support.fakes.jetson import (
    EMC,
    IDLE_WATTS,
    law,
    make_jetson,
    settings,
    snapshot,
    trained_at,
    write_jetson_app,
    write_jetson_scenario,
)
from support.programs import run_json

THRIFTY, TOP = Setting(8e8, 7e8, 1.4e9), Setting(2e9, 1.3e9, 2.1e9)
CLOCKS = Setting._fields[:3]


@pytest.fixture
def board(tmp_path, monkeypatch):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    make_jetson(board := FakeBoard(tmp_path / "board"))
    return board


def cluster_for(board, scenario, samples):
    # The host's own iw must never be reached.
    return Cluster(
        scenario.parent, scenario, write_jetson_app(board, samples), {"PATH": str(board.bin)}
    )


def parts_of(cluster, result):
    with cluster.ledger() as ledger:
        return list(ledger.rows(DeviceRoundRow, result["run_id"]))


def test_a_run_sets_all_three_clocks_as_planned_and_restores_them_also_after_sigkill(
    board, tmp_path
):
    table = [Setting(8e8, 1.3e9, 8e8), THRIFTY, TOP]
    scenario, found = (
        write_jetson_scenario(tmp_path / "s.toml", 2, 1.0, 100, table),
        snapshot(board),
    )
    with cluster_for(board, scenario, 100) as cluster:
        cluster.serve()
        agent = cluster.agent("jetson", *board.flags(), emulate=False)
        result = cluster.run("--open-loop", "--require-measured", "--patience", "60 s")
        assert snapshot(board) == found
        assert [list(call) for call in trained_at(board)] == [[THRIFTY]] * 2
        for part in parts_of(cluster, result):
            assert [getattr(part, f"planned_{name}") for name in CLOCKS] == pytest.approx(
                THRIFTY[:3]
            )
            assert [getattr(part, name) for name in CLOCKS] == pytest.approx(THRIFTY[:3])
            assert part.cores is part.planned_power_limit_watts is None
        assert cluster.metric("fedjoule_device_gpu_frequency_hertz", device="jetson") == 7e8
        planned = cluster.metric("fedjoule_device_planned_memory_frequency_hertz", device="jetson")
        assert planned == 1.4e9

        put(board.root, hold="")
        run = cluster.start_run("--open-loop", "--patience", "60 s")
        wait_for(lambda: (board.sys / EMC / "rate").read_text() == "1400000000\n")
        agent.send_signal(signal.SIGKILL)
        agent.wait(30), run.kill()
        assert snapshot(board) != found
        agent = cluster.agent("jetson", *board.flags(), emulate=False, address="127.0.0.1:1")
        wait_for(lambda: "trying again" in agent.log)
        assert snapshot(board) == found


@pytest.mark.paced
def test_a_jetson_with_no_profile_learns_one_while_it_trains(board, tmp_path):
    scenario, found = write_jetson_scenario(tmp_path / "s.toml", 6, 2.0, 1100), snapshot(board)
    with cluster_for(board, scenario, 1100) as cluster:
        cluster.serve()
        cluster.agent("jetson", *board.flags(), emulate=False)
        result = cluster.run("--patience", "60 s")
        parts = parts_of(cluster, result)
    assert snapshot(board) == found
    assert result["duration_seconds"] <= 12
    profile = json.loads((board.state / "profile.json").read_text())
    assert len(profile["trials"]) >= 4
    for trial in profile["trials"]:
        truth = law(*(trial[name] for name in CLOCKS))
        assert (trial["samples_per_second"], trial["power_watts"]) == pytest.approx(truth, rel=0.2)
    # The plans came to use what it reported.
    assert parts[0].planned_gpu_frequency_hertz is None
    assert parts[-1].planned_gpu_frequency_hertz < TOP.gpu_frequency_hertz


def test_calibration_tries_so_many_settings_and_restores(board):
    found, app = snapshot(board), write_jetson_app(board, 50)
    arguments = ["calibrate", "--app", app, "--seconds", 0.1, "--points", 4]
    profile = run_json("fedjoule-agent", *arguments, *board.flags('[device]\ntrains_on = "gpu"'))
    tried = {Setting(*(point[name] for name in CLOCKS)) for point in profile["points"]}
    assert tried == {setting for call in trained_at(board) for setting in call}
    assert (len(tried), TOP in tried, profile["switch_seconds"] > 0) == (4, True, True)
    assert snapshot(board) == found


def test_an_emulated_jetson_is_searched_and_planned_by_its_knobs(board, tmp_path):
    scenario = write_jetson_scenario(tmp_path / "s.toml", 2, 1.0, 200, settings())
    best = min(settings(), key=lambda each: (law(*each[:3])[1] - IDLE_WATTS) / law(*each[:3])[0])
    with Cluster(tmp_path, scenario) as cluster:
        result = cluster.start(["jetson"]).run("--open-loop", config={"min-nodes": 1})
        assert {Setting(*(getattr(p, n) for n in CLOCKS)) for p in parts_of(cluster, result)} == {
            best
        }
        arguments = ["--app", cluster.app, "--emulate", scenario, "--seconds", 0.01, "--points", 3]
        profile = run_json("fedjoule-agent", "calibrate", *arguments, "--out", tmp_path / "p.json")
    assert len({point["gpu_frequency_hertz"] for point in profile["points"]}) > 1
    assert len(profile["points"]) == 3
