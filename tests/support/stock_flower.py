"""A real SuperLink and SuperNodes on loopback, beside a `Cluster`.

    with Cluster(tmp_path) as cluster, StockFlower(tmp_path) as flower:
        cluster.serve()
        flower.start_link()
        for id in IDS:
            flower.start_device(cluster, id)
        result = flower.run(steered_copy(TINY_APP, tmp_path / "app", cluster))

Every message costs its node a new process, and up to 3 s of waiting. Keep runs short.
"""

import contextlib
import json
import os
import re
import shutil
import socket
import tempfile
import tomllib
from pathlib import Path

import psutil
import tomli_w

from support.cluster import Process, wait_for
from support.programs import BIN


def steered_copy(app, folder, cluster=None, *, with_mod=True, **options):
    """A copy of an app with the change that docs/guides/stock-flower.md gives.

    The options for `steer` go into the run config, so a run can override any of them.
    """
    shutil.copytree(app, folder, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    manifest = tomllib.loads((folder / "pyproject.toml").read_text())
    settings = manifest["tool"]["flwr"]["app"]
    server, client = (
        folder / f"{settings['components'][name].partition(':')[0].replace('.', '/')}.py"
        for name in ("serverapp", "clientapp")
    )
    change = 'from fedjoule_flower import steer\napp = steer(app, "scenario.toml")\n'
    server.write_text(f"{server.read_text()}\n{change}")
    if with_mod:
        change = "from fedjoule_flower import agent_mod\napp = ClientApp(mods=[agent_mod])"
        source, count = re.subn(r"^app = ClientApp\(\)", change, client.read_text(), flags=re.M)
        assert count == 1
        client.write_text(source)
    if cluster:
        shutil.copy(cluster.scenario, folder / "scenario.toml")
        is_plain = cluster.security == ["--insecure"]
        options = {
            "scenario": "scenario.toml",
            "orchestrator": cluster.address,
            "out": str(cluster.folder / "stock-runs"),
            "wait": "60 s",
            **({"insecure": True} if is_plain else {"certs": str(cluster.security[1])}),
            **options,
        }
    settings["config"]["fedjoule"] = options
    (folder / "pyproject.toml").write_text(tomli_w.dumps(manifest))
    return folder


def _free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class StockFlower:
    def __init__(self, folder):
        self.folder = Path(folder) / "flower"
        self.folder.mkdir()
        self.nodes = {}
        self._port = _free_port()
        self._processes = []
        # A socket's path has at most 107 bytes.
        self._sockets = tempfile.TemporaryDirectory(prefix="fedjoule-")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill(*self._processes)
        self._sockets.cleanup()

    def kill(self, *processes):
        """With all that they have started."""
        living = [psutil.Process(process.pid) for process in processes if process.poll() is None]
        children = [child for parent in living for child in parent.children(recursive=True)]
        for process in (*living, *children):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        for process in processes:
            process.wait()

    def socket_of(self, id):
        return Path(self._sockets.name) / f"{id}.sock"

    def start_link(self):
        home = self.folder / "operator"
        home.mkdir()
        connection = {"address": f"127.0.0.1:{self._port}", "insecure": True}
        (home / "config.toml").write_text(tomli_w.dumps({"superlink": {"lab": connection}}))
        arguments = ["--insecure", "--host", "127.0.0.1", "--port", self._port]
        arguments.append("--disable-runtime-dependency-installation")
        link = self._spawn("link", "flower-superlink", *arguments)
        wait_for(lambda: _is_listening(self._port) or link.poll() is not None, 120, "the SuperLink")
        assert link.poll() is None, link.log

    def start_node(self, name, node_config):
        arguments = ["--insecure", "--superlink", f"127.0.0.1:{self._port}"]
        arguments += ["--host", "127.0.0.1", "--port", _free_port()]
        if node_config:
            arguments += ["--node-config", _config_text(node_config)]
        self.nodes[name] = self._spawn(f"node-{name}", "flower-supernode", *arguments)

    def start_device(self, cluster, id, *agent_options, **agent_keywords):
        """A SuperNode, and an agent beside it."""
        cluster.agent(id, "--socket", self.socket_of(id), *agent_options, **agent_keywords)
        place = list(cluster.agents).index(id)
        self.start_node(id, {"fedjoule-socket": str(self.socket_of(id)), "partition-id": place})

    def wait_for_nodes(self, seconds=120):
        def are_connected():
            return all("SuperNode ID" in node.log for node in self.nodes.values())

        wait_for(are_connected, seconds, "the SuperNodes")

    def start_run(self, app, config=None):
        """`flwr run --stream`. The ServerApp's log is the process's `output`."""
        options = ["--run-config", _config_text(config)] if config else []
        return self._spawn("operator", "flwr", "run", app, "lab", "--stream", *options)

    def log_of_run(self, app, config=None, timeout=170):
        run = self.start_run(app, config)
        run.wait(timeout)
        return run.output + run.log

    def run(self, app, config=None):
        """The result of a steered app's run."""
        return self.result_in(self.log_of_run(app, config))

    def result_in(self, log):
        started = re.search(r"^run (\S+): ", log, re.M)
        assert started and "Traceback" not in log, log
        return json.loads(
            (self.folder.parent / "stock-runs" / started[1] / "result.json").read_text()
        )

    def _spawn(self, home, program, *arguments):
        environment = {
            **{name: value for name, value in os.environ.items() if "proxy" not in name.lower()},
            # Flower starts its other programs by name.
            "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
            "FLWR_HOME": str(self.folder / home),
            "FLWR_TELEMETRY_ENABLED": "0",
            "FLWR_DISABLE_UPDATE_CHECK": "1",
            "OPENBLAS_NUM_THREADS": "1",
            "OMP_NUM_THREADS": "1",
            "PYTHONUNBUFFERED": "1",
        }
        stem = self.folder / f"{len(self._processes)}-{home}"
        process = Process([BIN / program, *arguments], stem, env=environment, cwd=self.folder)
        self._processes.append(process)
        return process


def _config_text(config):
    return " ".join(f"{key}={json.dumps(value)}" for key, value in config.items())
