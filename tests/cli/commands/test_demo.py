import json
import os
import re
import signal
import socket
import subprocess
import urllib.request

import pytest

from support.cluster import Process, are_gone, descendants, wait_for
from support.programs import BIN, run_command, run_json


def start_demo(tmp_path, *options):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    return Process([BIN / "fedjoule", "demo", *options], tmp_path / "demo", env=environment)


@pytest.mark.paced
def test_the_demo_learns_by_its_deadline_on_less_energy_than_flat_out(tmp_path):
    joint = run_json("fedjoule", "demo", "--out", tmp_path)
    flat_out = run_json("fedjoule", "demo", "--out", tmp_path, "--policy", "min-delay-tdma")
    noma = run_json("fedjoule", "demo", "--policy", "joint-noma", "--rounds", 6)
    assert joint["accuracy"] >= 0.85
    for result in (joint, flat_out, noma):
        assert result["duration_seconds"] <= result["deadline_seconds"]
        assert result["energy_joules"] == pytest.approx(result["planned_joules"], rel=0.1)
    assert joint["energy_joules"] <= 0.6 * flat_out["energy_joules"]
    assert noma["energy_joules"] / 6 <= 0.6 * flat_out["energy_joules"] / 12
    assert joint["flat_out_joules"] == pytest.approx(flat_out["energy_joules"], rel=0.1)


def test_ten_devices_and_the_last_screen():
    screen = run_command("fedjoule", "demo", "--devices", 10, "--rounds", 2, timeout=170).stdout
    for words in ("Accuracy", "of 3.00 s", "(emulated)", "against running flat out", "device-10"):
        assert words in screen


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_metrics_are_served_meanwhile_and_no_process_outlives_the_demo(tmp_path, stop):
    demo = start_demo(tmp_path, "--devices", 1, "--rounds", 100)
    try:
        wait_for(lambda: "round 1/" in demo.log, what="the first round")
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        metrics = opener.open(re.search(r"http://\S+/metrics", demo.log)[0]).read().decode()
        assert re.search(r"^fedjoule_rounds_total [1-9]", metrics, re.MULTILINE)
        children = descendants(demo)
        assert len(children) >= 4
        os.killpg(demo.pid, stop)
        assert demo.wait(30) == (130 if stop == signal.SIGINT else -stop)
    finally:
        demo.stop()
    if stop == signal.SIGINT:
        assert are_gone(children)
        assert not list(tmp_path.glob("fedjoule-*"))
    wait_for(lambda: are_gone(children), 20, "the demo's processes to end")
    assert "Traceback" not in demo.log


def test_a_port_in_use_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        error = run_json("fedjoule", "demo", "--metrics", address, status=1)
    assert address in error["message"] and "in use" in error["message"]


def test_plain_text_needs_insecure(tmp_path):
    for command in (["serve", "--state", tmp_path], ["status"]):
        done = subprocess.run(
            [BIN / "fedjoule", *command, "--json"], capture_output=True, timeout=60
        )
        assert done.returncode == 2
        assert "--insecure" in json.loads(done.stdout)["message"]
