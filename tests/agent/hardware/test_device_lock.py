"""Hardware is left as it was found, whatever becomes of the agent."""

import errno
import json
import signal
import subprocess
import sys

import pytest

from fedjoule_agent.drivers import DriverError
from support.fakes.hardware import put, settings_of

pytest_plugins = ["support.fakes.board_fixtures"]

WIFI = '[radio]\ndriver = "iw"\nset_power = true'
FOUND = ("ondemand", "600000", "1500000")
CHANGE = """
import os, sys
from pathlib import Path
from fedjoule_agent._hardware.real import open_hardware
config, sysfs = map(Path, sys.argv[1:])
hardware = open_hardware(config, sysfs, sysfs)
hardware.begin_slots(), hardware.set_frequency(6e8), hardware.set_power(0.002)
"""


def change_then(board, ending):
    command = [sys.executable, "-c", CHANGE + ending, board.config(WIFI), board.sys]
    return subprocess.run(command, capture_output=True).returncode


def leave_record(board, open_board):
    """What a killed agent leaves."""
    policy, record = board.cpufreq(), board.state / "restore.json"
    hardware = open_board()
    hardware.set_frequency(6e8)
    text = record.read_text()
    hardware.close()
    record.write_text(text)
    return put(policy, scaling_governor="userspace"), record


def test_an_uncaught_exception_restores(board):
    policy, _ = board.cpufreq(), board.wifi()
    assert change_then(board, "raise SystemExit(7)") == 7
    assert (settings_of(policy), board.txpower_dbm) == (FOUND, 20)
    assert (policy / "scaling_setspeed").read_text() == "600000\n"


def test_the_next_start_undoes_what_sigkill_left_whatever_its_drivers(board, open_board):
    policy, _ = board.cpufreq(), board.wifi()
    assert change_then(board, "os.kill(os.getpid(), 9)") == -signal.SIGKILL
    assert (settings_of(policy)[0], board.txpower_dbm, board.power_save) == ("userspace", 4, "off")
    open_board('[cpu]\ndriver = "fixed"\n[radio]\ndriver = "fixed"')
    assert (settings_of(policy), board.txpower_dbm, board.power_save) == (FOUND, 20, "on")
    assert not (board.state / "restore.json").exists()


def test_a_second_agent_is_refused_until_the_first_has_gone(board, open_board):
    policy = board.cpufreq()
    first = open_board()
    first.set_frequency(6e8)
    with pytest.raises(DriverError, match="another fedjoule-agent already holds this device"):
        open_board()
    assert settings_of(policy)[0] == "userspace"
    first.close()
    assert first.set_frequency(6e8) is None
    assert settings_of(policy) == FOUND
    assert open_board().set_frequency(1e9) == 1e9


def test_a_change_made_between_runs_is_what_comes_back(board, open_board):
    policy = board.cpufreq()
    hardware = open_board()
    for governor in ("ondemand", "performance"):
        put(policy, scaling_governor=governor)
        hardware.set_frequency(6e8)
        hardware.restore()
        assert settings_of(policy)[0] == governor


def test_nothing_is_changed_that_cannot_be_written_down(board, open_board, caplog):
    policy = board.cpufreq()
    board.state.write_text("a file in the way")
    assert open_board().set_frequency(6e8) is None
    assert settings_of(policy) == FOUND
    assert "Set state_dir" in caplog.text


def test_a_failed_recovery_is_reported_and_tried_again(board, kernel, open_board, caplog):
    policy, record = leave_record(board, open_board)
    kernel.unwritable["scaling_governor"] = errno.EACCES
    hardware = open_board()
    assert "cannot be restored yet" in caplog.text
    assert hardware.set_frequency(1e9) is None
    hardware.close()
    assert record.exists()
    hardware = open_board()
    kernel.unwritable.clear()
    hardware.tend()
    assert (settings_of(policy), record.exists()) == (FOUND, False)
    assert hardware.set_frequency(1e9) == 1e9


def test_a_failed_restore_is_reported_and_tried_again(board, kernel, open_board, caplog):
    policy, hardware = board.cpufreq(), open_board()
    hardware.set_frequency(6e8)
    kernel.unwritable["scaling_governor"] = errno.EIO
    hardware.restore(), hardware.tend()
    assert caplog.text.count("The CPU's frequency could not be restored") == 1
    kernel.unwritable.clear()
    hardware.tend()
    assert (settings_of(policy), (board.state / "restore.json").exists()) == (FOUND, False)


def test_a_cluster_that_is_offline_at_recovery_is_not_forgotten(board, kernel, open_board, caplog):
    big = board.cpufreq(4)
    little, record = leave_record(board, open_board)
    put(big, scaling_governor="userspace")
    kernel.unreadable["policy4"] = errno.EBUSY
    hardware = open_board()
    assert "the cores of policy4 are offline" in caplog.text
    assert settings_of(little) == FOUND
    assert hardware.set_frequency(1e9) == 1e9
    kernel.unreadable.clear()
    assert hardware.set_frequency(6e8) == 6e8
    hardware.close()
    assert (settings_of(little), settings_of(big), record.exists()) == (FOUND, FOUND, False)


def test_a_record_from_before_a_reboot_is_dropped(board, open_board):
    policy, record = leave_record(board, open_board)
    record.write_text(json.dumps(json.loads(record.read_text()) | {"boot_id": "earlier"}))
    open_board()
    assert settings_of(policy)[0] == "userspace"
    assert not record.exists()


@pytest.mark.parametrize("text", ["", '{"version": 1, "con', "[]", '{"version": 2}'])
def test_a_damaged_record_is_named_and_kept(board, open_board, caplog, text):
    _, record = leave_record(board, open_board)
    record.write_text(text)
    open_board()
    assert f"{record} cannot be used" in caplog.text
    assert record.with_suffix(".damaged").read_text() == text


@pytest.mark.parametrize(("uid", "warns"), [(0, True), (1000, False)])
def test_root_without_a_training_user_is_warned(board, open_board, monkeypatch, caplog, uid, warns):
    board.cpufreq()
    monkeypatch.setattr("os.geteuid", lambda: uid)
    open_board()
    assert ("The app will train as root" in caplog.text) is warns
