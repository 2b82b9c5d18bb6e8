"""A fake /sys, fake programs and a fake plug, which behave as the real ones are documented to."""

import errno
import ipaddress
import json
import os
import sys
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

PI_KHZ = (600_000, 1_000_000, 1_500_000)


def put(folder, **files):
    """Each file changes at once, as in sysfs."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, value in files.items():
        draft = folder / f".{name}"
        draft.write_text(f"{value}\n")
        draft.replace(folder / name)
    return folder


def settings_of(policy):
    names = ("scaling_governor", "scaling_min_freq", "scaling_max_freq")
    return tuple((policy / name).read_text().strip() for name in names)


class FakeBoard:
    """A folder with sys/, proc/, the agent's state, and bin/ for the PATH."""

    def __init__(self, root):
        self.root, self.sys, self.bin = root, put(root / "sys"), put(root / "bin")
        self.state = root / "state"

    def config(self, text=""):
        path = self.root / "agent.toml"
        path.write_text(f'state_dir = "state"\n{text}\n')
        return path

    def flags(self, config=""):
        return ["--sysfs", self.sys, "--config", self.config(config)]

    def cpufreq(self, number=0, khz=PI_KHZ, *, userspace=True, table=True):
        return put(
            self.sys / f"devices/system/cpu/cpufreq/policy{number}",
            cpuinfo_min_freq=min(khz),
            cpuinfo_max_freq=max(khz),
            scaling_min_freq=min(khz),
            scaling_max_freq=max(khz),
            scaling_governor="ondemand" if userspace else "powersave",
            scaling_available_governors="ondemand userspace " * userspace + "performance powersave",
            scaling_setspeed="<unsupported>",
            **{"scaling_available_frequencies": " ".join(map(str, khz))} if table else {},
        )

    def rapl(self, zone, name, microjoules=0):
        folder = self.sys / "class/powercap" / zone
        return put(folder, name=name, energy_uj=microjoules, max_energy_range_uj=262_143_328_850)

    def ina2xx(self, watts, number=2, address="1-0040"):
        folder = put(self.sys / f"class/hwmon/hwmon{number}", name="ina219")
        (folder / "device").symlink_to(put(self.sys / "devices/i2c" / address))
        return put(folder, power1_input=round(watts * 1e6))

    def ina3221(self, number=1, **rail_watts):
        folder = put(self.sys / f"class/hwmon/hwmon{number}", name="ina3221", in4_input=40)
        for k, (label, watts) in enumerate(rail_watts.items(), 1):
            files = {
                f"in{k}_label": label,
                f"in{k}_input": 5000,
                f"curr{k}_input": int(watts * 200),
            }
            put(folder, **files)
        return folder

    def battery(self, name="BAT0", status="Discharging", **files):
        return put(self.sys / "class/power_supply" / name, type="Battery", status=status, **files)

    def program(self, name, script):
        """A shell script that runs in bin/, and logs its arguments."""
        path = self.bin / name
        path.write_text(f'#!/bin/sh\ncd "{self.bin}"\necho "$*" >> {name}.log\n{script}\n')
        path.chmod(0o755)

    def calls(self, name):
        log = self.bin / f"{name}.log"
        return log.read_text().splitlines() if log.exists() else []

    def wifi(self, dbm=20, automatic_dbm=None, signal=-45):
        """bin/txpower is the card's setting.

        While bin/refusal exists every change fails, and while bin/deaf does, the power stays.
        """
        put(self.sys / "class/net/wlan0", operstate="up", phy80211="", device="")
        link = f"Connected to 02:00:00:00:00:01 (on wlan0)\n\tfreq: 2427.0\n\tsignal: {signal} dBm"
        put(self.bin, txpower=dbm, automatic=automatic_dbm or dbm, link=link, station="")
        put(self.bin, power_save="on")
        self.program("iw", _IW)

    def hear(self, signal, access_point="02:00:00:00:00:01"):
        put(self.bin, link=f"Connected to {access_point} (on wlan0)\n\tsignal: {signal} dBm")

    def ethernet(self, megabits=1000):
        put(self.sys / "class/net/eth0", operstate="up", device="", type=1, speed=megabits)
        self.routes("eth0 0.0.0.0/0")

    def routes(self, *routes):
        """Each is "interface network", and they have rising metrics."""
        old, new = ["Iface\tDestination\tGateway\tFlags\tRefCnt\tUse\tMetric\tMask\tMTU"], []
        for metric, route in enumerate(routes):
            name, network = route.split()[0], ipaddress.ip_network(route.split()[1])
            if network.version == 4:
                parts = network.network_address.packed, network.netmask.packed
                target, mask = (int.from_bytes(part, sys.byteorder) for part in parts)
                old.append(f"{name}\t{target:08X}\t00000000\t0001\t0\t0\t{metric}\t{mask:08X}\t0")
            else:
                target = f"{int(network.network_address):032x} {network.prefixlen:02x}"
                new.append(f"{target} {0:032x} 00 {0:032x} {metric:08x} 1 0 00000001 {name}")
        put(self.root / "proc/net", route="\n".join(old), ipv6_route="\n".join(new))

    def jetson(self, mode=1):
        """An Orin's nvpmodel files. Mode 1 caps the CPU at 1000 MHz, and mode 0 caps nothing."""
        put(self.sys / "firmware/devicetree/base", model="NVIDIA Jetson AGX Orin Developer Kit\0")
        put(self.root / "etc", **{"nvpmodel.conf": _NVPMODEL})
        put(self.root / "var/lib/nvpmodel", status=f"pmode:{mode:04}")
        link = put(self.sys / "devices/system/cpu/cpu0") / "cpufreq"
        if not link.is_symlink():
            link.symlink_to("../cpufreq/policy0")

    @property
    def power_save(self):
        return (self.bin / "power_save").read_text().strip()

    @property
    def txpower_dbm(self):
        return int((self.bin / "txpower").read_text())

    def vcgencmd(self, **answers):
        put(self.bin, **answers)
        unknown = """echo 'error=1 error_msg="Command not registered"'; exit 255"""
        self.program("vcgencmd", f'/bin/cat "$1" 2>/dev/null || {{ {unknown}; }}')


_IW = r"""
case "$3" in
info) read dbm < txpower; printf 'Interface wlan0\n\ttxpower %s.00 dBm\n' "$dbm" ;;
link|station) /bin/cat "$3" ;;
get) read state < power_save; echo "Power save: $state" ;;
set)
    if [ -e refusal ]; then echo 'command failed: Operation not permitted (-1)' >&2; exit 255; fi
    if [ "$4" = power_save ]; then echo "$5" > power_save
    elif [ -e deaf ]; then :
    elif [ "$5" = auto ]; then /bin/cat automatic > txpower
    elif [ "$6" -lt 0 ] || [ $(($6 % 100)) -ne 0 ]; then
        echo 'command failed: Operation not supported (-95)' >&2; exit 161
    else echo $(($6 / 100)) > txpower; fi ;;
esac
"""


_NVPMODEL = """
# < POWER_MODEL ID=1 NAME=COMMENTED_OUT >
< PARAM TYPE=CLOCK NAME=CPU_A78_0 >
MAX_FREQ /sys/devices/system/cpu/cpu0/cpufreq/scaling_max_freq
MIN_FREQ /sys/devices/system/cpu/cpu0/cpufreq/scaling_min_freq
< POWER_MODEL ID=0 NAME=MAXN >
CPU_A78_0 MAX_FREQ -1
< POWER_MODEL ID=1 NAME=MODE_15W >
CPU_ONLINE CORE_0 1
CPU_A78_0 MIN_FREQ 600000
CPU_A78_0 MAX_FREQ 1113600
< PM_CONFIG DEFAULT=1 >
"""


class FakeKernel:
    """Stands in for the `os` that drivers use, and treats sysfs files as the kernel does."""

    def __init__(self):
        # The errno with which opening a file of this name, or any file in this folder, fails.
        self.unreadable, self.unwritable = {}, {}
        self._cap_khz, self._asked_max_khz = None, {}
        self._paths = {}

    def cap(self, policy, khz):
        """A passing cap, or None. As in cpufreq.c, the file shows it over what was asked for."""
        asked = self._asked_max_khz.setdefault(policy, int(settings_of(policy)[2]))
        self._cap_khz = khz
        put(policy, scaling_max_freq=min(asked, khz or asked))

    def __getattr__(self, name):
        return getattr(os, name)

    def open(self, path, flags):
        path = Path(path)
        faults = self.unwritable if flags & os.O_WRONLY else self.unreadable
        if code := faults.get(path.name) or faults.get(path.parent.name):
            raise OSError(code, os.strerror(code))
        descriptor = os.open(path, flags & ~os.O_TRUNC)
        self._paths[descriptor] = path
        return descriptor

    def write(self, descriptor, data):
        path, value = self._paths[descriptor], data.decode().strip()
        put(path.parent, **{path.name: self._accept(path.parent, path.name, value)})
        return len(data)

    def _accept(self, policy, name, value):
        governor, low, high = settings_of(policy)
        if name == "scaling_governor":
            _require(value in (policy / "scaling_available_governors").read_text().split())
            put(policy, scaling_setspeed=high if value == "userspace" else "<unsupported>")
            return value
        khz, listed = int(value), policy / "scaling_available_frequencies"
        table = sorted(map(int, listed.read_text().split())) if listed.exists() else [khz]
        if name == "scaling_max_freq":
            _require(khz >= int(low))
            self._asked_max_khz[policy] = khz
            khz = min(khz, self._cap_khz or khz)
            return max((entry for entry in table if entry <= khz), default=khz)
        _require(governor == "userspace" if name == "scaling_setspeed" else khz <= int(high))
        return min(next((entry for entry in table if entry >= khz), table[-1]), int(high))


def _require(condition):
    if not condition:
        raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))


@contextmanager
def fake_plug(answer):
    """Serve `answer(path)` on loopback: JSON data, bytes or a status. Yields the address."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body = answer(self.path)
            self.send_response(body if isinstance(body, int) else 200)
            self.end_headers()
            self.wfile.write(body if isinstance(body, bytes) else json.dumps(body).encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        try:
            yield f"127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
            thread.join()
