import json
import subprocess

import pytest

from support.cluster import wait_for
from support.fakes.board_app import (
    IDLE_WATTS,
    seen_by_app,
    true_samples_per_second,
    true_watts,
    write_board_app,
)
from support.fakes.hardware import put, settings_of
from support.programs import BIN, run_command, run_json

pytest_plugins = ["support.fakes.board_fixtures"]

SCENARIO = """
training = {rounds = 1, local_steps = 1, deadline = "2x", update_size = "1 kbit"}
channel = {bandwidth = "2 MHz", noise = "-100 dBm"}

[[devices]]
id = "pi"
samples = 200
gain = "-80 dB"
max_power = "100 mW"
idle_power = "2.7 W"
operating_points = [
  { frequency = "2.4 GHz", power = "7.4 W", samples_per_second = 1500 },
  { frequency = "1.5 GHz", power = "4.9 W", samples_per_second = 1000 },
]
"""

OLDER_APP = """
import time
import numpy as np
from flwr.client import ClientApp, NumPyClient
from flwr.server import ServerApp, ServerAppComponents

class Client(NumPyClient):
    def get_parameters(self, config):
        return [np.zeros(3)]

    def fit(self, parameters, config):
        time.sleep(0.02)
        return parameters, 50, {}

print("hello")
client = ClientApp(lambda context: Client().to_client())
server = ServerApp(server_fn=lambda context: ServerAppComponents())
"""


@pytest.fixture
def calibrate(board):
    return ["calibrate", "--app", write_board_app(board), "--seconds", "0.1"]


@pytest.mark.paced
def test_the_profile_is_the_boards_truth_and_is_then_reported(board, open_board, calibrate):
    found = settings_of(policy := board.cpufreq())
    board.ina2xx(IDLE_WATTS)
    # Were the first call counted, a speed would be half of the truth or less.
    options = ["--run-config", "first-use-seconds=0.5 local-epochs=2", *board.flags()]
    profile = run_json("fedjoule-agent", *calibrate, *options)
    assert settings_of(policy) == found
    assert (profile["version"], profile["setting"]["source"]) == (2, "measured")

    specs = open_board(app=board.root / "app").reported_specs()
    assert specs["idle_power_watts"] == pytest.approx(IDLE_WATTS)
    assert [point.frequency_hertz for point in specs["operating_points"]] == [6e8, 1e9, 1.5e9]
    for hertz, watts, speed in specs["operating_points"]:
        assert watts == pytest.approx(true_watts(hertz), rel=0.05)
        assert 0.8 < speed / true_samples_per_second(hertz) <= 1


@pytest.mark.paced
def test_an_emulated_board_gives_back_its_table(board, calibrate):
    scenario = put(board.root, **{"scenario.toml": SCENARIO}) / "scenario.toml"
    profile = run_json("fedjoule-agent", *calibrate, "--emulate", scenario, *board.flags()[2:])
    assert profile["path"] == str(board.state / "emulated-pi.json")
    assert profile["setting"]["source"] == "emulated"
    assert profile["idle_watts"] == pytest.approx(2.7, rel=0.02)
    table = [value for point in profile["points"] for value in point.values()]
    assert table == pytest.approx([1.5e9, 1000, 4.9, 2.4e9, 1500, 7.4], rel=0.1)


def test_a_meter_that_never_moves_leaves_speed_alone(board, open_board, calibrate):
    board.cpufreq(), board.ina2xx(3.0, number=9)
    done = run_command("fedjoule-agent", *calibrate, "--points", 1, *board.flags())
    assert "only speed will be planned" in done.stderr
    specs = open_board(app=board.root / "app").reported_specs()
    assert "operating_points" not in specs
    assert specs["max_frequency_hertz"] == 1.5e9
    assert specs["flops_per_sample"] / specs["flops_per_cycle"] >= 1e6


def test_sigterm_restores_the_cpu_and_keeps_the_old_profile(board, calibrate):
    found = settings_of(policy := board.cpufreq())
    put(board.state, **{"profile.json": "old"})
    put(board.root, **{"hold-2": ""})
    with subprocess.Popen([BIN / "fedjoule-agent", *calibrate, *board.flags()]) as process:
        try:
            wait_for(lambda: len(seen_by_app(board)) == 2)
            assert seen_by_app(board)[1]["khz"] == 600_000
        finally:
            process.terminate()
    assert process.returncode == 130
    assert settings_of(policy) == found
    assert (board.state / "profile.json").read_text() == "old\n"


def test_what_a_server_app_starts_ends_with_a_killed_calibration(board, calibrate):
    # The pipe stays open for as long as the app's process or its child lives.
    app = "import os, time\nif os.fork():\n    print('forked', flush=True)\ntime.sleep(90)"
    put(board.root / "app", **{"board_app.py": app})
    command = [BIN / "fedjoule-agent", *calibrate, *board.flags()]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        assert b"forked\n" in process.stderr
        process.kill()
        process.communicate(timeout=60)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--seconds", "nan"], "--seconds"),
        (["--out", "."], "not a file"),
        (["--app", "absent"], "not a Flower app"),
        (["--run-config", "num-server-rounds=0"], "without sending a train message"),
    ],
)
def test_bad_input_is_named(board, calibrate, options, message):
    flags = [*calibrate, *board.flags(), *options]
    assert message in run_json("fedjoule-agent", *flags, status=2, cwd=board.root)["message"]
    assert not (board.state / "profile.json").exists()


def test_an_app_on_flowers_older_api_that_prints_is_calibrated_with_no_meter(board, calibrate):
    put(board.root / "app", **{"board_app.py": OLDER_APP})
    done = run_command("fedjoule-agent", *calibrate, *board.flags(), "--json")
    (point,) = json.loads(done.stdout)["points"]
    assert point["power_watts"] is None
    assert 0 < point["samples_per_second"] <= 50 / 0.02
    assert "hello" in done.stderr
