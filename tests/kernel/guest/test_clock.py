"""The cpufreq driver, against the kernel's own core, governors and limits."""

from contextlib import contextmanager, nullcontext

import pytest
from machine import (
    CPUFREQ,
    CPUS,
    PLATFORM_CAP,
    POLICIES,
    SYS,
    cpu_settings,
    governors,
    read,
    reset_cpus,
    run,
    wait_for,
    write,
)

SECOND_CPU = CPUS / "cpu1/online"


def clocks_khz(policies=POLICIES):
    return [int(read(policy / "cpuinfo_cur_freq")) for policy in policies]


@contextmanager
def platform_cap():
    write(PLATFORM_CAP, 900_000)
    yield
    write(PLATFORM_CAP, 0)


@contextmanager
def thermal_cap():
    coolers = [
        cooler
        for cooler in (SYS / "class/thermal").glob("cooling_device*")
        if read(cooler / "type") == "Processor"
    ]
    assert coolers
    try:
        for cooler in coolers:
            write(cooler / "cur_state", 3)
        yield
    finally:
        for cooler in coolers:
            write(cooler / "cur_state", 0)


def test_every_frequency_reaches_the_clock(open_board):
    found, hardware = cpu_settings(), open_board()
    assert hardware.cpu.frequencies_hertz == (6e8, 9e8, 1.2e9, 1.5e9, 1.8e9)
    for hertz in (1.2e9, 6e8, 1.8e9, 9e8, 1.5e9):
        assert hardware.set_frequency(hertz) == hertz
        assert clocks_khz() == [hertz / 1e3] * 2
    hardware.close()
    assert cpu_settings() == found


@pytest.mark.parametrize("is_killed", [False, True])
@pytest.mark.parametrize(
    ("governor", "tunables"),
    [
        ("ondemand", {"up_threshold": 50, "sampling_down_factor": 50, "io_is_busy": 1}),
        # The first of these is refused while the second is at its default.
        ("conservative", {"down_threshold": 5, "up_threshold": 10, "freq_step": 20}),
        ("schedutil", {"rate_limit_us": 12_345}),
    ],
)
def test_a_governors_tunables_come_back(open_board, kill, governor, tunables, is_killed):
    reset_cpus(governor)
    for name, value in tunables.items():
        write(CPUFREQ / governor / name, value)
    found, hardware = cpu_settings(), open_board()
    hardware.set_frequency(9e8)
    assert not (CPUFREQ / governor).exists()
    if is_killed:
        kill(hardware)
        hardware = open_board()
    hardware.close()
    assert cpu_settings() == found


@pytest.mark.parametrize("is_killed", [False, True])
@pytest.mark.parametrize("cap", [platform_cap, thermal_cap])
def test_the_users_limits_outlast_a_cap_at_the_start(open_board, kill, cap, is_killed):
    reset_cpus(min_khz=1_200_000, max_khz=1_500_000)
    found = cpu_settings()
    with cap():
        wait_for(lambda: read(POLICIES[0] / "scaling_max_freq") == "900000", 10)
        hardware = open_board()
        assert hardware.set_frequency(1.5e9) == 9e8
        assert hardware.cpu.is_throttled()
        if is_killed:
            kill(hardware)
            hardware = open_board()
        hardware.restore()
    assert cpu_settings() == found
    assert hardware.reported_specs()["frequencies_hertz"] == (1.2e9, 1.5e9)
    assert hardware.set_frequency(1.5e9) == 1.5e9


@pytest.mark.parametrize(
    ("max_khz", "cap", "top_khz"),
    [(1_500_000, nullcontext, 1_500_000), (1_800_000, platform_cap, 900_000)],
)
def test_with_no_userspace_governor_the_limits_pin_the_clock(open_board, max_khz, cap, top_khz):
    reset_cpus(max_khz=max_khz)
    found = cpu_settings()
    run("rmmod", "cpufreq_userspace")
    try:
        with cap():
            wait_for(lambda: read(POLICIES[1] / "scaling_max_freq") == str(top_khz))
            hardware = open_board()
            for hertz, khz in [(6e8, 600_000), (1.8e9, top_khz), (9e8, 900_000)]:
                hardware.set_frequency(hertz)
                wait_for(lambda khz=khz: clocks_khz() == [khz] * 2)
            hardware.close()
    finally:
        run("modprobe", "cpufreq_userspace")
    assert cpu_settings() == found


def test_a_cpu_that_is_offline_at_the_next_start_is_restored_when_it_is_back(open_board, kill):
    write(CPUFREQ / "ondemand/up_threshold", 50)
    found, killed = cpu_settings(), open_board()
    killed.set_frequency(6e8)
    kill(killed)
    write(SECOND_CPU, 0)
    hardware = open_board()
    assert read(POLICIES[0] / "scaling_governor") == "ondemand"
    assert hardware.set_frequency(9e8) == 9e8
    hardware.restore()
    write(SECOND_CPU, 1)
    assert governors() == ["ondemand", "userspace"]
    hardware.tend()
    assert cpu_settings() == found
    assert hardware.survey.restore_record is None


def test_a_cpu_that_is_offline_when_a_run_ends_is_restored_when_it_is_back(open_board):
    found, hardware = cpu_settings(), open_board()
    hardware.set_frequency(6e8)
    write(SECOND_CPU, 0)
    assert hardware.set_frequency(9e8) == 9e8
    hardware.restore()
    write(SECOND_CPU, 1)
    hardware.tend()
    assert cpu_settings() == found


def test_a_cpu_that_comes_online_is_controlled_and_restored(open_board):
    write(CPUFREQ / "ondemand/up_threshold", 50)
    found = cpu_settings()
    write(SECOND_CPU, 0)
    hardware = open_board()
    hardware.set_frequency(6e8)
    write(SECOND_CPU, 1)
    hardware.set_frequency(1.2e9)
    assert (governors(), clocks_khz()) == (["userspace"] * 2, [1_200_000] * 2)
    hardware.close()
    assert cpu_settings() == found
