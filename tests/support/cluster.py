"""An orchestrator, agents and runs as real processes on loopback.

    with Cluster(tmp_path) as cluster:
        cluster.start()                      # serve, and an emulated agent for each device
        result = cluster.run("--policy", "joint-noma")

Starting costs some seconds of CPU, so share a cluster among a module's tests where they allow it.
"""

import json
import os
import signal
import subprocess
import time
import tomllib
import urllib.request
from pathlib import Path

import numpy as np
import psutil
import tomli_w
from prometheus_client.parser import text_string_to_metric_families

from fedjoule_orchestrator._ledger.reader import read_ledger
from support.programs import BIN, run_command

TINY_APP = Path(__file__).parent / "tiny_app"
IDS = ("near", "middle", "far")


def write_tiny_scenario(path, ids=IDS, rounds=3, period=0.3, *, training=(), defaults=(), **tables):
    """Flat out, a round trains for 0.05 s, and each upload takes about 0.01 s."""
    document = {
        "training": {
            "rounds": rounds,
            "local_steps": 1,
            "deadline": rounds * period,
            "flops_per_sample": "0.5 MFLOP",
            "update_size": "1.3 kB",
            **dict(training),
        },
        "channel": {"bandwidth": "200 kHz", "noise": "-100 dBm"},
        "defaults": {
            "samples": 100,
            "flops_per_cycle": 1,
            "max_frequency": "1 GHz",
            "capacitance": 1e-27,
            "max_power": "100 mW",
            **dict(defaults),
        },
        "devices": [{"id": id, "gain": 4e-11 / (1 + row % 3)} for row, id in enumerate(ids)],
        **tables,
    }
    document["defaults"] = {k: v for k, v in document["defaults"].items() if v is not None}
    path.write_text(tomli_w.dumps(document), encoding="utf-8")
    return path


def write_cell_scenario(path, cells, rounds=3, period=0.3, **training):
    """`cells` has each device's by id: a name, "" for [channel], or None for a gigabit wire."""
    document = tomllib.loads(
        write_tiny_scenario(path, cells, rounds, period, training=training).read_text()
    )
    document["cells"] = {name: document["channel"] for name in cells.values() if name}
    for device in document["devices"]:
        if (cell := cells[device["id"]]) is None:
            del device["gain"]
            device |= {"link": "wired", "max_rate": "940 Mbit/s", "circuit_power": "0.5 W"}
        elif cell:
            device["cell"] = cell
    path.write_text(tomli_w.dumps(document), encoding="utf-8")
    return path


def wait_for(condition, seconds=60, what="a condition"):
    """Poll until `condition()` is true, and return that value."""
    give_up_at = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < give_up_at, f"waited {seconds} s for {what}"
        time.sleep(0.02)
    return value


def saved_weights(result):
    with np.load(result["model_path"]) as model:
        return {name: model[name] for name in model.files}


class Process(subprocess.Popen):
    """Its standard output and error go to files, so it never blocks on them."""

    def __init__(self, command, log_stem, **options):
        self.output_path, self.log_path = Path(f"{log_stem}.out"), Path(f"{log_stem}.log")
        with self.output_path.open("w") as output, self.log_path.open("w") as log:
            command = list(map(str, command))
            super().__init__(command, stdout=output, stderr=log, start_new_session=True, **options)

    @property
    def output(self):
        return self.output_path.read_text()

    @property
    def log(self):
        return self.log_path.read_text()

    def result(self, status=0, timeout=120):
        """Wait for a command that was given --json, and return what it printed."""
        assert self.wait(timeout) == status, self.output + self.log
        assert "Traceback" not in self.log, self.log
        return json.loads(self.output)

    def stop(self):
        if self.poll() is None:
            self.send_signal(signal.SIGCONT)
            self.terminate()
            try:
                self.wait(15)
            except subprocess.TimeoutExpired:
                self.kill()
                self.wait()


class Cluster:
    def __init__(self, folder, scenario=None, app=TINY_APP, env=None):
        self.folder, self.app = Path(folder), app
        self.scenario = scenario or write_tiny_scenario(self.folder / "scenario.toml")
        self.state = self.folder / "state"
        self.env = {**os.environ, "OPENBLAS_NUM_THREADS": "1", **(env or {})}
        # Replace these with --certs and its value for TLS.
        self.security = ["--insecure"]
        self.address = self.metrics_address = "127.0.0.1:0"
        # The folder of the programs that are started next.
        self.commands = BIN
        self.orchestrator = None
        self.agents = {}
        self._processes = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in reversed(self._processes):
            if process.poll() is None and process is not self.orchestrator:
                process.terminate()
        for process in reversed(self._processes):
            process.stop()

    def start(self, ids=IDS, *serve_options):
        self.serve(*serve_options)
        for id in ids:
            self.agent(id)
        return self

    def spawn(self, name, program, *arguments, prefix=()):
        stem = self.folder / f"{len(self._processes)}-{name}"
        process = Process(
            [*prefix, self.commands / program, *arguments], stem, env=self.env, cwd=self.folder
        )
        self._processes.append(process)
        return process

    def serve(self, *options):
        """Called again after a kill, this restarts on the same state and ports."""
        addresses = ["--listen", self.address, "--metrics", self.metrics_address]
        arguments = ["serve", "--state", self.state, *addresses, *self.security, "--json", *options]
        self.orchestrator = process = self.spawn("serve", "fedjoule", *arguments)
        wait_for(lambda: process.output.endswith("\n") or process.poll() is not None, what="serve")
        assert process.poll() is None and "error" not in process.output, process.log
        listening = json.loads(process.output)
        self.address, self.metrics_address = listening["orchestrator"], listening["metrics"]
        return process

    def agent(self, id, *options, emulate=True, app=None, address=None, security=None, prefix=()):
        """`emulate` is True for the cluster's scenario, another scenario's path, or False.

        With `app=False` the agent has none of its own.
        """
        own_app = [] if app is False else ["--app", app or self.app]
        arguments = ["run", f"--id={id}", *own_app, *options]
        arguments += ["--orchestrator", address or self.address, *(security or self.security)]
        if emulate:
            arguments += ["--emulate", self.scenario if emulate is True else emulate]
        self.agents[id] = self.spawn("agent", "fedjoule-agent", *arguments, prefix=prefix)
        return self.agents[id]

    def start_run(self, *options, scenario=None, app=None, config=None):
        """`config` is a dictionary for --run-config. Models are saved within the folder."""
        arguments = ["run", app or self.app, "--scenario", scenario or self.scenario, *options]
        if config:
            arguments += [
                "--run-config",
                " ".join(f"{k}={json.dumps(v)}" for k, v in config.items()),
            ]
        return self.spawn("run", "fedjoule", *arguments, *self._reach, "--json")

    def run(self, *options, status=0, **keywords):
        """The result, or with another `status` the error."""
        return self.start_run(*options, **keywords).result(status)

    def command(self, *arguments, status=0):
        """An operator's command, such as "status", with --json."""
        arguments = [*arguments, *self._reach, "--json"]
        return json.loads(run_command("fedjoule", *arguments, status=status, env=self.env).stdout)

    def wait_for_devices(self, ids=IDS):
        def is_connected(id):
            return f"{id} is connected to" in self.agents[id].log

        wait_for(lambda: all(map(is_connected, ids)), what=f"{ids} to connect")

    def wait_for_round(self, run, round):
        """Until this run's process has shown that many rounds, or has ended."""
        wait_for(lambda: f"round {round}/" in run.log or run.poll() is not None, what="a round")
        assert f"round {round}/" in run.log, run.log

    def ledger(self):
        return read_ledger(self.state)

    def get(self, path):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{self.metrics_address}{path}", timeout=30) as response:
            return response.read().decode()

    def metric(self, name, **labels):
        """The sum of the samples with these labels."""
        families = text_string_to_metric_families(self.get("/metrics"))
        samples = (sample for family in families for sample in family.samples)
        return sum(
            s.value for s in samples if s.name == name and labels.items() <= s.labels.items()
        )

    @property
    def _reach(self):
        return ["--orchestrator", self.address, *self.security]


def descendants(process):
    return psutil.Process(process.pid).children(recursive=True)


def are_gone(processes):
    def is_gone(process):
        try:
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(is_gone, processes))
