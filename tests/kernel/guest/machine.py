"""The guest as a board: its clocks, and its Wi-Fi with an access point that listens.

Emulation is slow, and its speed varies, so these tests wait for states and assert nothing about
time. They change the machine that they run on, so they refuse to run on any other.
"""

import re
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

SYS = Path("/sys")
CPUS = SYS / "devices/system/cpu"
CPUFREQ = CPUS / "cpufreq"
POLICIES = [CPUFREQ / "policy0", CPUFREQ / "policy1"]
PLATFORM_CAP = SYS / "module/bench_cpufreq/parameters/cap_khz"
ACCESS_POINT = "10.0.0.1"
AT_ACCESS_POINT = ("ip", "netns", "exec", "ap")
# mac80211_hwsim hears every frame 50 dB below its transmit power.
PATH_LOSS_DB = 50
# With the default margin of 14 dB, this asks for -40 dBm: a floor of 10 dBm.
RADIO = '[radio]\ndriver = "iw"\nmin_signal = "-54 dBm"\n'
FLOOR_DBM, AUTOMATIC_DBM = 10, 20


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done.stdout


def read(path):
    return path.read_text().strip()


def write(path, value):
    path.write_text(f"{value}\n")


def wait_for(condition, seconds=60):
    give_up_at = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < give_up_at, f"waited {seconds} s"
        time.sleep(0.25)
    return value


def iw(*arguments):
    return run("iw", "dev", "wlan0", *arguments)


def txpower_dbm():
    return round(float(re.search(r"txpower (\S+) dBm", iw("info"))[1]))


def is_saving_power():
    return iw("get", "power_save").split()[-1] == "on"


def governors():
    return [read(policy / "scaling_governor") for policy in POLICIES]


def cpu_settings():
    """Every file under cpufreq that can be written. Limits take effect a moment after a write."""
    time.sleep(0.3)
    settings = {}
    for file in CPUFREQ.rglob("*"):
        if file.is_file() and file.stat().st_mode & 0o200:
            with suppress(OSError):
                settings[str(file.relative_to(CPUFREQ))] = read(file)
    return settings


def all_settings():
    return cpu_settings() | {"txpower": txpower_dbm(), "power_save": is_saving_power()}


def reset_cpus(governor="ondemand", min_khz=600_000, max_khz=1_800_000):
    write(CPUS / "cpu1/online", 1)
    write(PLATFORM_CAP, 0)
    for name in ("performance", governor):
        for policy in POLICIES:
            write(policy / "scaling_governor", name)
    for policy in POLICIES:
        write(policy / "scaling_min_freq", min_khz)
        write(policy / "scaling_max_freq", max_khz)
    time.sleep(0.3)


def start_access_point(folder):
    run("modprobe", "mac80211_hwsim", "radios=2")
    run("ip", "netns", "add", "ap")
    run("iw", "phy", "phy1", "set", "netns", "name", "ap")
    (config := folder / "hostapd.conf").write_text("interface=wlan1\nssid=bench\nchannel=1\n")
    run(*AT_ACCESS_POINT, "hostapd", "-B", config)
    run(*AT_ACCESS_POINT, "iw", "phy", "phy1", "interface", "add", "monitor", "type", "monitor")
    for interface in ("lo", "monitor"):
        run("ip", "-n", "ap", "link", "set", interface, "up")
    run("ip", "-n", "ap", "address", "add", f"{ACCESS_POINT}/24", "dev", "wlan1")


def connect(folder):
    if iw("link").startswith("Connected"):
        return
    (config := folder / "wpa.conf").write_text('network={\nssid="bench"\nkey_mgmt=NONE\n}\n')
    if not (pid_file := folder / "wpa.pid").exists():
        run("wpa_supplicant", "-B", "-i", "wlan0", "-c", config, "-P", pid_file)
    wait_for(lambda: "signal" in iw("link") and read(SYS / "class/net/wlan0/operstate") == "up")
    run("ip", "address", "replace", "10.0.0.2/24", "dev", "wlan0")


@contextmanager
def listening():
    """Gives a list, which at the end holds the power, in dBm, of each frame that the board sent."""
    address, powers = read(SYS / "class/net/wlan0/address"), []
    command = [*AT_ACCESS_POINT, sys.executable, "-S", Path(__file__).with_name("listener.py")]
    with subprocess.Popen(
        [*command, address], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as listener:
        assert listener.stdout.readline() == "listening\n"
        try:
            yield powers
        finally:
            powers += [int(level) + PATH_LOSS_DB for level in listener.communicate()[0].split()]


def ping():
    run("busybox", "ping", "-c", "1", "-W", "20", ACCESS_POINT)


def set_register(address, register, value):
    """The chips are big-endian, and i2cset sends a word's low byte first."""
    run("i2cset", "-y", "-f", i2c_bus(), address, register, (value & 0xFF) << 8 | value >> 8, "w")


def i2c_bus():
    buses = (SYS / "bus/i2c/devices").glob("i2c-*")
    return next(bus for bus in buses if "stub" in read(bus / "name")).name.removeprefix("i2c-")


@contextmanager
def bound(chip, address):
    bus = SYS / f"bus/i2c/devices/i2c-{i2c_bus()}"
    write(bus / "new_device", f"{chip} {address:#x}")
    try:
        yield
    finally:
        write(bus / "delete_device", f"{address:#x}")


@contextmanager
def ina219_in_a_pi():
    """3.06 W through a shunt of 100 mΩ. The kernel, which assumes 10 mΩ, shows 30.6 W."""
    set_register(0x40, 1, 6000)
    set_register(0x40, 3, 1530)
    with bound("ina219", 0x40):
        yield
