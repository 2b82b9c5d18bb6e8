from contextlib import ExitStack, closing
from pathlib import Path

import machine
import pytest
from machine import SYS, run, write

if "systemd.unit=bench.service" not in Path("/proc/cmdline").read_text():
    pytest.exit("These tests change clocks, users and services. Run them with `make test-kernel`.")


@pytest.fixture(scope="session", autouse=True)
def modules():
    governors = [f"cpufreq_{name}" for name in ("userspace", "ondemand", "conservative")]
    run("modprobe", "--all", *governors, "bench_cpufreq", "ina2xx", "ina3221", "i2c-dev")
    run("modprobe", "i2c-stub", "chip_addr=0x40,0x41")
    # ACPI makes its cooling devices slow a CPU only if cpufreq was there when it was bound.
    for cpu in ("cpu0", "cpu1"):
        write(SYS / "bus/cpu/drivers/processor/unbind", cpu)
        write(SYS / "bus/cpu/drivers/processor/bind", cpu)


@pytest.fixture(autouse=True)
def plain_cpus(modules):
    machine.reset_cpus()


@pytest.fixture(scope="session")
def access_point(tmp_path_factory):
    machine.start_access_point(folder := tmp_path_factory.mktemp("wifi"))
    return folder


@pytest.fixture
def wifi(access_point):
    """Connected, with automatic power and with power saving on, as on a Raspberry Pi."""
    machine.connect(access_point)
    machine.iw("set", "txpower", "auto")
    machine.iw("set", "power_save", "on")


@pytest.fixture
def config(tmp_path):
    def write_config(text=""):
        (path := tmp_path / "agent.toml").write_text(f'state_dir = "state"\n{text}')
        return path

    return write_config


@pytest.fixture
def open_board(config):
    """Open the machine as an agent would, with this configuration."""
    from fedjoule_agent._hardware import open_hardware

    with ExitStack() as opened:
        yield lambda text="": opened.enter_context(closing(open_hardware(config(text), None)))


@pytest.fixture
def kill():
    """Leave the hardware as SIGKILL does: nothing is restored, and the kernel drops the lock."""

    def abandon(hardware):
        hardware._is_closed = True
        hardware._lock.release()

    return abandon
