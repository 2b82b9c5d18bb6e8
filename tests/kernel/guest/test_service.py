"""The shipped services, set up as the docs say. The orchestrator is across the Wi-Fi.

The tests share one set-up, and run in this order.
"""

import json
import pwd
import shutil
import subprocess
from pathlib import Path

import machine
import numpy as np
import pytest
from machine import (
    ACCESS_POINT,
    AUTOMATIC_DBM,
    CPUFREQ,
    FLOOR_DBM,
    RADIO,
    all_settings,
    governors,
    is_saving_power,
    listening,
    read,
    run,
    wait_for,
    write,
)

HERE = Path(__file__).parent
BIN, APP, HOLD = (Path("/opt/fedjoule", name) for name in ("venv/bin", "app", "hold"))
ETC, UNITS = Path("/etc/fedjoule"), Path("/etc/systemd/system")
RESULT = Path("/run/result.json")
AGENT, ORCHESTRATOR, RUN = "fedjoule-agent", "fedjoule-orchestrator", "fedjoule-run"
PORT = 9400
ADDRESS = f"{ACCESS_POINT}:{PORT}"
PATIENCE_SECONDS = 900


@pytest.fixture(autouse=True)
def plain_cpus():
    """These tests go on from one another's settings. A failure shows the services' logs."""
    yield
    print(run("journalctl", "--lines=80", "--unit=fedjoule-*"))


@pytest.fixture(scope="module")
def found(modules, access_point):
    """The settings of a board that its owner has tuned, before fedjoule has touched it."""
    machine.reset_cpus(min_khz=900_000, max_khz=1_500_000)
    write(CPUFREQ / "ondemand/up_threshold", 50)
    machine.connect(access_point)
    machine.iw("set", "txpower", "auto")
    machine.iw("set", "power_save", "on")
    with machine.ina219_in_a_pi():
        yield all_settings()


@pytest.fixture(scope="module")
def orchestrator(found):
    shutil.copytree(HERE / "app", APP)
    ETC.mkdir()
    scenario = shutil.copy(HERE / "scenario.toml", ETC)
    run("useradd", "--system", "fedjoule-serve")
    certs = ("--certs", ETC / "certs", "--host", ACCESS_POINT, "--scenario", scenario)
    run(BIN / "fedjoule", "certs", "init", *certs)
    run("chown", "-R", "fedjoule-serve:", ETC / "certs")
    write(ETC / "orchestrator.env", f"LISTEN={ADDRESS}\nOPTIONS=--lease 60s")
    options = "--json --require-measured --patience 10min"
    write(ETC / "run.env", f"ORCHESTRATOR={ADDRESS}\nOPTIONS={options}")
    output = f"StandardOutput=truncate:{RESULT}\nStandardError=journal"
    for unit, more in [(ORCHESTRATOR, ""), (RUN, output)]:
        shutil.copy(HERE.parent / f"units/{unit}.service", UNITS)
        (folder := UNITS / f"{unit}.service.d").mkdir()
        write(folder / "bench.conf", f"[Service]\nNetworkNamespacePath=/run/netns/ap\n{more}")
    run("systemctl", "daemon-reload")
    run("systemctl", "start", ORCHESTRATOR)
    yield
    run("systemctl", "kill", "--signal=KILL", ORCHESTRATOR)


def is_connected():
    """The agent dials once it has loaded the app. State 01 is an established connection."""
    return f":{PORT:04X} 01 " in read(Path("/proc/net/tcp")) + read(Path("/proc/net/tcp6"))


def is_training():
    return governors() == ["userspace"] * 2 and not is_saving_power()


def test_after_install_a_run_completes_and_is_never_heard_below_the_floor(
    found, orchestrator, tmp_path
):
    write(config := tmp_path / "agent.toml", RADIO + '[meter]\ndriver = "ina2xx"\nshunt = 0.1')
    options = ("--orchestrator", ADDRESS, "--certs", ETC / "certs/devices/board", "--app", APP)
    with listening() as heard_dbm:
        run(BIN / "fedjoule-agent", "install", *options, "--config", config, "--yes")
        # One at a time: under emulation, a policy that loads beside the agent may time out.
        wait_for(is_connected, PATIENCE_SECONDS)
        run("systemctl", "start", RUN)
    result = json.loads(read(RESULT))
    assert (len(result["rounds"]), result["energy_source"]) == (2, "measured")
    (model,) = Path("/var/lib/fedjoule-runs").glob("*/model.npz")
    assert [set(weights) for weights in np.load(model).values()] == [{2.0}]
    trainer = pwd.getpwnam("fedjoule-training")
    assert read(Path(trainer.pw_dir, "uid")) == str(trainer.pw_uid)

    assert min(heard_dbm) == FLOOR_DBM
    assert heard_dbm[-1] == AUTOMATIC_DBM
    assert all_settings() == found


def test_a_stop_in_mid_round_restores_every_setting(found, orchestrator):
    HOLD.touch()
    run("systemctl", "start", "--no-block", RUN)
    wait_for(is_training, PATIENCE_SECONDS)
    run("systemctl", "stop", AGENT)
    assert all_settings() == found


def test_a_restart_after_sigkill_restores_every_setting(found, orchestrator):
    run("systemctl", "start", AGENT)
    wait_for(is_training, PATIENCE_SECONDS)
    # So that the next agent is not given the round again.
    run("systemctl", "kill", "--signal=STOP", ORCHESTRATOR)
    run("systemctl", "kill", "--signal=KILL", AGENT)
    assert is_training()
    wait_for(lambda: not Path("/var/lib/fedjoule-agent/restore.json").exists(), PATIENCE_SECONDS)
    # It tries the radio once more as it starts.
    wait_for(lambda: all_settings() == found)


def test_undoing_the_install_leaves_no_service(found, orchestrator):
    run(BIN / "fedjoule-agent", "install", "--undo", "--yes")
    assert subprocess.run(["systemctl", "is-active", "--quiet", AGENT]).returncode != 0
    assert not (UNITS / f"{AGENT}.service").exists()
    assert "fedjoule-training" not in read(Path("/etc/passwd"))
    assert all_settings() == found
