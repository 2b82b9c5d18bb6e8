"""A Flower app that stands in for a board's physics too.

Its speed and the fake sensor's reading follow the clock in the fake tree, and it logs what it sees.
"""

import json

from support.fakes.hardware import put

IDLE_WATTS = 2.0

_MANIFEST = """
[project]
name = "board-app"
version = "1.0.0"

[tool.flwr.app]
publisher = "tests"

[tool.flwr.app.components]
serverapp = "board_app:server"
clientapp = "board_app:client"

[tool.flwr.app.config]
num-server-rounds = 2
local-epochs = 1
first-use-seconds = 0.0
min-nodes = 1
"""

_SOURCE = """
import json, os, threading, time
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

BOARD = Path(__file__).parents[1]
POLICY = BOARD / "sys/devices/system/cpu/cpufreq/policy0"
SENSOR = BOARD / "sys/class/hwmon/hwmon2/power1_input"
server, client, calls = ServerApp(), ClientApp(), []


@server.main()
def main(grid, context):
    config = context.run_config
    nodes = config["min-nodes"]
    strategy = FedAvg(fraction_evaluate=0, min_train_nodes=nodes, min_available_nodes=nodes)
    strategy.start(grid, ArrayRecord([np.zeros(100)]), config["num-server-rounds"])


def read(path):
    while path.exists():
        if text := path.read_text().strip():
            return text


def clock_khz():
    is_set = read(POLICY / "scaling_governor") == "userspace"
    setting = read(POLICY / "scaling_setspeed") if is_set else ""
    return int(setting) if setting.isdigit() else 1_500_000


def draw(watts):
    if os.access(SENSOR, os.W_OK):
        (draft := SENSOR.with_name(f".{watts}")).write_text(str(round(watts * 1e6)))
        draft.replace(SENSOR)


def work(samples, khz):
    # A plan may mix two clocks, so the speed and the power follow a change in mid-call.
    last = time.monotonic()
    while samples > 0:
        time.sleep(min(samples / (khz / 1e3), 0.005))
        now = time.monotonic()
        samples, last = samples - (now - last) * khz / 1e3, now
        if samples > 0 and (changed := clock_khz()) != khz:
            khz = changed
            draw(2 + 2 * (khz / 1e6) ** 2)


@client.train()
def train(message, context):
    calls.append(None)
    if len(calls) == 1:
        time.sleep(context.run_config["first-use-seconds"])
    khz = clock_khz()
    seen = {"khz": khz, "governor": read(POLICY / "scaling_governor"), "uid": os.getuid()}
    seen["dbm"] = read(BOARD / "bin/txpower")
    seen["may_set"] = os.access(POLICY / "scaling_setspeed", os.W_OK)
    with (BOARD / "seen/log").open("a") as log:
        print(json.dumps(seen), file=log)
    draw(2 + 2 * (khz / 1e6) ** 2)
    while (BOARD / f"hold-{len((BOARD / 'seen/log').read_text().splitlines())}").exists():
        time.sleep(0.01)
    work(context.run_config["local-epochs"] * 100, khz)
    threading.Timer(0.05, lambda call: call == len(calls) and draw(2), [len(calls)]).start()
    content = {"arrays": message.content["arrays"], "metrics": MetricRecord({"num-examples": 100})}
    return Message(RecordDict(content), reply_to=message)
"""


def true_watts(hertz):
    return IDLE_WATTS + 2 * (hertz / 1e9) ** 2


def true_samples_per_second(hertz):
    return hertz / 1e6


def write_board_app(board):
    """While the file hold-N is in the board's folder, the app's Nth call does not end."""
    put(board.root / "seen").chmod(0o777)
    return put(board.root / "app", **{"pyproject.toml": _MANIFEST, "board_app.py": _SOURCE})


def seen_by_app(board):
    """The settings in force at the start of each call."""
    log = board.root / "seen/log"
    return list(map(json.loads, log.read_text().split("\n")[:-1])) if log.exists() else []
