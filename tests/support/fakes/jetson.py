"""A fake Jetson: its sysfs, a made-up law of its speed and power, and an app that obeys the law.

The paths are those of NVIDIA's jetson_clocks and of jetson_stats.
"""

import inspect
import json
from itertools import product

from fedjoule import Setting
from support.cluster import write_tiny_scenario
from support.fakes.board_app import write_board_app
from support.fakes.hardware import FakeKernel, _require, put

CPU_KHZ = (400_000, 800_000, 1_200_000, 1_600_000, 2_000_000)
GPU_HERTZ = (300_000_000, 500_000_000, 700_000_000, 900_000_000, 1_100_000_000, 1_300_000_000)
MEMORY_KHZ = (200_000, 800_000, 1_400_000, 2_100_000)
IDLE_WATTS = 3.0
GPU, EMC = "class/devfreq/17000000.gpu", "kernel/debug/bpmp/debug/clk/emc"
_NOT_CUBIC = dict.fromkeys(("flops_per_cycle", "max_frequency", "capacitance"))


def law(cpu_hertz, gpu_hertz, memory_hertz):
    """Samples a second, and watts. It is not the law that the search assumes."""
    cpu, gpu, memory = cpu_hertz / 2e9, gpu_hertz / 1.3e9, memory_hertz / 2.1e9
    speed = 1 / (0.08 + max(0.87 / gpu, 0.33 / cpu, 0.52 / memory) + 0.05 / memory)
    volts = 0.62 + 0.38 * max(gpu - 0.5, 0) / 0.5
    return 1000 * speed, 3.4 + 1.6 * cpu**2 + 2.2 * memory + 14 * speed * volts**2


def settings(cpus=None, gpus=GPU_HERTZ):
    cpus = cpus or [1e3 * khz for khz in CPU_KHZ]
    return [Setting(c, float(g), 1e3 * m) for c, g, m in product(cpus, gpus, MEMORY_KHZ)]


def make_jetson(board, cores=0):
    """An Orin. With `cores` it has that many, in clusters of two."""
    put(board.sys / "firmware/devicetree/base", model="NVIDIA Jetson AGX Orin Developer Kit\0")
    board.cpufreq(khz=CPU_KHZ)
    for number in range(cores):
        put(board.sys / f"devices/system/cpu/cpu{number}", online=1)
        if number % 2 == 0:
            put(board.cpufreq(number, CPU_KHZ), related_cpus=f"{number} {number + 1}")
    devfreq(board.sys / "class/devfreq/15340000.vic", "vic", [115_200_000, 729_600_000])
    devfreq(board.sys / GPU, "gpu", GPU_HERTZ)
    top_hertz = 1000 * MEMORY_KHZ[-1]
    put(board.sys / EMC, rate=top_hertz, min_rate=1000 * MEMORY_KHZ[0], max_rate=top_hertz)
    put(board.sys / EMC, mrq_rate_locked=0, state=1)
    put(board.sys / EMC / "../../bwmgr", bwmgr_halt=0)
    put(board.sys / EMC / "../../emc", possible_rates=f"{' '.join(map(str, MEMORY_KHZ))} (kHz)")
    board.ina3221(VDD_IN=IDLE_WATTS)


def devfreq(folder, name, table):
    put(folder / "device/of_node", name=f"{name}\0")
    listed = " ".join(map(str, table))
    return put(folder, available_frequencies=listed, min_freq=table[0], max_freq=table[-1])


def snapshot(board):
    """Every file of sysfs but the readings, and the request that only `userspace` heeds."""
    files = (path for path in board.sys.rglob("[!.]*") if path.is_file())
    return {
        str(path.relative_to(board.sys)): path.read_text()
        for path in files
        if "hwmon" not in path.parts and path.name != "scaling_setspeed"
    }


class JetsonKernel(FakeKernel):
    """Also devfreq, which refuses a minimum above its maximum, and a memory clock with a lock."""

    def _accept(self, folder, name, value):
        def now(file):
            return int((folder / file).read_text())

        if name == "min_freq":
            _require(int(value) <= now("max_freq"))
        elif name == "max_freq":
            _require(int(value) >= now("min_freq"))
        elif name == "rate":
            if not now("mrq_rate_locked"):
                return now("rate")
            return next(1000 * khz for khz in MEMORY_KHZ if 1000 * khz >= int(value))
        elif name == "clk_update_rate":
            put(folder, clk_rate=value)
        elif name.startswith("scaling_"):
            return super()._accept(folder, name, value)
        return value


_CLIENT = f"""
{inspect.getsource(law)}

def clocks():
    sys = BOARD / "sys"
    is_locked = read(sys / "{EMC}/mrq_rate_locked") == "1"
    is_set = read(POLICY / "scaling_governor") == "userspace"
    cpu = read(POLICY / "scaling_setspeed") if is_set else ""
    return [
        1000 * int(cpu) if cpu.isdigit() else {1000 * CPU_KHZ[-1]},
        int(read(sys / "{GPU}/max_freq")),
        int(read(sys / "{EMC}/rate")) if is_locked else {1000 * MEMORY_KHZ[-1]},
    ]


SENSOR = BOARD / "sys/class/hwmon/hwmon1/curr1_input"
DEVICE = "cuda"


@client.train()
def train(message, context):
    calls.append(None)
    samples = context.run_config["samples"]
    left, seconds, then = samples, {{}}, time.monotonic()
    while left > 0 or (BOARD / "hold").exists():
        speed, watts = law(*(now := clocks()))
        draw(watts / 5000)
        time.sleep(min(0.02, abs(left) / speed))
        passed, then = time.monotonic() - then, time.monotonic()
        left -= speed * passed
        seconds[str(now)] = seconds.get(str(now), 0) + passed
    with (BOARD / "seen/log").open("a") as log:
        print(json.dumps(seconds), file=log)
    rest = lambda call: call == len(calls) and draw({IDLE_WATTS} / 5000)
    threading.Timer(0.05, rest, [len(calls)]).start()
    metrics = MetricRecord({{"num-examples": samples}})
    content = RecordDict({{"arrays": message.content["arrays"], "metrics": metrics}})
    return Message(content, reply_to=message)
"""


def write_jetson_app(board, samples):
    """While the file `hold` is in the board's folder, training does not end."""
    app = write_board_app(board)
    source = (app / "board_app.py").read_text().partition("@client.train()")[0]
    (app / "board_app.py").write_text(source + _CLIENT)
    with (app / "pyproject.toml").open("a") as manifest:
        print(f"samples = {samples}", file=manifest)
    return app


def trained_at(board):
    """For each call of the app, the seconds that it spent at each setting."""
    log = board.root / "seen/log"
    calls = map(json.loads, log.read_text().split("\n")[:-1]) if log.exists() else ()
    return [{Setting(*json.loads(key)): time for key, time in call.items()} for call in calls]


def _entry(setting):
    speed, watts = law(*setting[:3])
    clocks = zip(("frequency", "gpu_frequency", "memory_frequency"), setting, strict=False)
    return dict(clocks) | {"power": watts, "samples_per_second": speed}


def write_jetson_scenario(path, rounds, period, samples, table=None):
    measured = _NOT_CUBIC | {"operating_points": list(map(_entry, table))} if table else {}
    defaults = {"samples": samples, "idle_power": IDLE_WATTS, "circuit_power": 1, **measured}
    training = {"flops_per_sample": "1 MFLOP"}
    return write_tiny_scenario(
        path, ["jetson"], rounds, period, training=training, defaults=defaults
    )
