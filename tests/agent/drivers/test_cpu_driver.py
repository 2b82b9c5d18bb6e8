import errno
import math
import random

import pytest

from fedjoule_agent.drivers import DriverError
from support.fakes.hardware import put, settings_of

pytest_plugins = ["support.fakes.board_fixtures"]


def clock_khz(policy):
    governor, low, high = settings_of(policy)
    if governor == "userspace":
        return int((policy / "scaling_setspeed").read_text())
    assert low == high
    return int(high)


@pytest.mark.parametrize("userspace", [True, False])
@pytest.mark.parametrize("table", [True, False])
def test_any_sequence_of_frequencies_is_set_and_undone(board, open_board, userspace, table):
    policy = board.cpufreq(khz=(1_500_000, 600_000, 1_000_000), userspace=userspace, table=table)
    found = settings_of(policy)
    hardware = open_board()
    frequencies = hardware.cpu.frequencies_hertz
    assert frequencies == ((6e8, 1e9, 1.5e9) if table else tuple(n * 1e8 for n in range(6, 16)))
    assert settings_of(policy) == found
    for hertz in random.Random(1).choices(frequencies, k=25):
        assert hardware.set_frequency(hertz) == hertz == 1e3 * clock_khz(policy)
    hardware.restore()
    assert settings_of(policy) == found


def test_a_frequency_between_entries_snaps_up(board, open_board):
    policy = board.cpufreq(userspace=False)
    assert open_board().set_frequency(7e8) == 1e9 == 1e3 * clock_khz(policy)


def test_every_cluster_follows_the_fastest_and_an_offline_one_is_skipped(board, kernel, open_board):
    little, big = board.cpufreq(0, (400_000, 1_200_000)), board.cpufreq(4, (800_000, 2_400_000))
    offline = board.cpufreq(6, (100_000, 3_000_000))
    kernel.unreadable["policy6"] = kernel.unwritable["policy6"] = errno.EBUSY
    found = [settings_of(policy) for policy in (little, big, offline)]
    hardware = open_board()
    assert hardware.cpu.frequencies_hertz == (8e8, 2.4e9)
    hardware.set_frequency(2.4e9)
    assert (clock_khz(little), clock_khz(big)) == (1_200_000, 2_400_000)
    hardware.close()
    assert [settings_of(policy) for policy in (little, big, offline)] == found


@pytest.mark.parametrize("hertz", [5e8, 1.6e9, 0, -1e9, math.nan, math.inf])
def test_an_assignment_outside_the_limits_is_refused(board, open_board, hertz):
    found = settings_of(policy := board.cpufreq())
    with pytest.raises(DriverError, match="outside this CPU's range, 600 to 1500 MHz"):
        open_board().set_frequency(hertz)
    assert settings_of(policy) == found


def test_the_configuration_narrows_the_limits(board, open_board):
    board.cpufreq()
    hardware = open_board('[cpu]\nmax_frequency = "1.2 GHz"')
    assert hardware.reported_specs()["frequencies_hertz"] == (6e8, 1e9)
    with pytest.raises(DriverError, match="600 to 1000 MHz"):
        hardware.set_frequency(1.5e9)


def test_a_users_own_userspace_setting_comes_back(board, open_board):
    policy = put(board.cpufreq(), scaling_governor="userspace", scaling_setspeed=1_000_000)
    hardware = open_board()
    hardware.set_frequency(6e8)
    hardware.close()
    assert clock_khz(policy) == 1_000_000


def test_a_refused_governor_falls_back_on_the_limits(board, kernel, open_board):
    policy = board.cpufreq()
    kernel.unwritable["scaling_governor"] = errno.EINVAL
    assert open_board().set_frequency(1e9) == 1e9
    assert settings_of(policy) == ("ondemand", "1000000", "1000000")


def test_a_refused_write_warns_once_and_leaves_no_half_change(board, kernel, open_board, caplog):
    found = settings_of(policy := board.cpufreq())
    hardware = open_board()
    kernel.unwritable["scaling_setspeed"] = errno.EACCES
    assert [hardware.set_frequency(6e8), hardware.set_frequency(1e9)] == [None, None]
    assert settings_of(policy) == found
    assert caplog.text.count("scaling_setspeed: Permission denied. Run the agent as root") == 1


@pytest.mark.parametrize("cause", ["there is no cpufreq", "scaling_max_freq cannot be written"])
def test_without_the_cpu_the_radio_is_still_controlled(board, open_board, caplog, cause):
    if "written" in cause:
        (board.cpufreq() / "scaling_max_freq").chmod(0o444)
    board.wifi()
    hardware = open_board('[radio]\ndriver = "iw"\nset_power = true')
    assert cause in caplog.text
    assert hardware.reported_specs()["fixed_speed"]
    assert hardware.set_frequency(1e9) is None
    assert hardware.set_power(0.01) == pytest.approx(0.01)


@pytest.mark.parametrize("userspace", [True, False])
def test_a_thermal_cap_is_read_back_and_not_made_permanent(board, kernel, open_board, userspace):
    found = settings_of(policy := board.cpufreq(userspace=userspace))
    cooler = put(board.sys / "class/thermal/cooling_device0", type="cpufreq-cpu0", cur_state=0)
    hardware = open_board()
    assert hardware.cpu.is_throttled() is False
    kernel.cap(policy, 1_000_000)
    put(cooler, cur_state=1)
    assert hardware.reported_specs()["frequencies_hertz"] == (6e8, 1e9, 1.5e9)
    assert hardware.set_frequency(6e8) == 6e8
    assert hardware.set_frequency(1.5e9) == 1e9
    assert hardware.cpu.is_throttled()
    hardware.restore()
    kernel.cap(policy, None)
    assert settings_of(policy) == found


@pytest.mark.parametrize("userspace", [True, False])
def test_the_users_limits_hold_and_come_back(board, open_board, userspace):
    policy = board.cpufreq(khz=(600_000, 900_000, 1_200_000, 1_500_000), userspace=userspace)
    found = settings_of(put(policy, scaling_min_freq=900_000, scaling_max_freq=1_200_000))
    hardware = open_board()
    assert hardware.reported_specs()["frequencies_hertz"] == (9e8, 1.2e9)
    assert [hardware.set_frequency(hertz) for hertz in (6e8, 1.5e9, 9e8)] == [9e8, 1.2e9, 9e8]
    hardware.close()
    assert settings_of(policy) == found


def test_with_no_userspace_governor_a_cap_at_the_start_is_not_kept(
    board, kernel, open_board, caplog
):
    found = settings_of(policy := board.cpufreq(userspace=False))
    kernel.cap(policy, 1_000_000)
    hardware = open_board()
    assert hardware.set_frequency(6e8) == 6e8
    hardware.close()
    kernel.cap(policy, None)
    assert settings_of(policy) == found
    assert "The platform caps policy0 at 1000 MHz" in caplog.text


def test_limits_that_heat_has_always_hidden_are_not_written(board, kernel, open_board, caplog):
    policy = board.cpufreq(khz=(600_000, 900_000, 1_200_000, 1_500_000), userspace=False)
    found = settings_of(put(policy, scaling_max_freq=1_200_000))
    cooler = put(board.sys / "class/thermal/cooling_device0", type="Processor", cur_state=2)
    kernel.cap(policy, 900_000)
    hardware = open_board()
    assert hardware.set_frequency(6e8) is None
    assert "left alone until the CPU has cooled" in caplog.text
    kernel.cap(policy, None)
    put(cooler, cur_state=0)
    assert hardware.set_frequency(6e8) == 6e8
    hardware.close()
    assert settings_of(policy) == found


def test_a_jetsons_power_mode_is_a_limit(board, open_board):
    found = settings_of(policy := put(board.cpufreq(), scaling_max_freq=1_000_000))
    board.jetson(mode=1)
    hardware = open_board()
    assert hardware.cpu.frequencies_hertz == (6e8, 1e9)
    with pytest.raises(DriverError, match="600 to 1000 MHz"):
        hardware.set_frequency(1.5e9)
    assert hardware.set_frequency(1e9) == 1e9
    assert settings_of(policy)[1:] == found[1:]
    hardware.close()
    board.jetson(mode=0)
    assert open_board().cpu.frequencies_hertz == (6e8, 1e9, 1.5e9)


@pytest.mark.parametrize(("flags", "now"), [("0x0", False), ("0x50000", False), ("0x50005", True)])
def test_a_pis_firmware_tells_of_throttling_now(board, open_board, flags, now):
    board.cpufreq()
    board.vcgencmd(get_throttled=f"throttled={flags}")
    assert open_board().cpu.is_throttled() is now


def test_x86_throttling_is_counted_since_the_last_look(board, open_board):
    board.cpufreq()
    folder = put(board.sys / "devices/system/cpu/cpu0/thermal_throttle", core_throttle_count=7)
    cpu = open_board().cpu
    assert cpu.is_throttled() is False
    put(folder, core_throttle_count=8)
    assert [cpu.is_throttled(), cpu.is_throttled()] == [True, False]


@pytest.mark.parametrize(
    ("source", "config", "fixed"),
    [
        ('model.to("cuda:0")', "", True),
        ("import numpy", "", False),
        ('model.to("cuda:0")', '[device]\ntrains_on = "cpu"', False),
    ],
)
def test_training_on_a_gpu_means_a_fixed_speed(
    board, open_board, monkeypatch, source, config, fixed
):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    board.cpufreq()
    put(board.sys / "module/nvgpu")
    app = put(board.root / "app", **{"task.py": source})
    assert open_board(config, app).reported_specs()["fixed_speed"] is fixed
