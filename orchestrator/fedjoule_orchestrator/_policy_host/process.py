"""The process in which policies run. `_policy_worker.PolicyWorker` starts and drives it."""

import os
import queue
import signal
import sys
import threading
from dataclasses import fields
from multiprocessing.connection import Connection
from typing import Any

import fedjoule
from fedjoule._extensions import POLICY_GROUP, load_plugin, load_policy


def _listen(parent: Connection, requests: "queue.SimpleQueue[Any]") -> None:
    try:
        while True:
            requests.put(parent.recv())
    finally:
        # The orchestrator is gone, and the main thread may be stuck in a plugin.
        os.killpg(0, signal.SIGKILL)


def _serve(parent: Connection) -> None:
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(parent, requests), daemon=True).start()
    # One instance serves a whole run, so a policy may keep what it has learnt.
    policies: dict[str, fedjoule.Policy] = {}
    while True:
        name, scenario = requests.get()
        try:
            # Only what is installed here: a name from the wire must not open a file.
            load_plugin(POLICY_GROUP, name)
            if scenario is None:
                parent.send(None)
                continue
            if name not in policies:
                policies[name] = load_policy(name, scenario)
            plan = fedjoule.plan(scenario, policies[name])
            parent.send(
                {f.name: getattr(plan, f.name) for f in fields(plan) if f.name != "scenario"}
            )
        except fedjoule.InfeasibleError as error:
            parent.send(fedjoule.InfeasibleError(str(error), error.min_duration_seconds))
        except fedjoule.InputError as error:
            parent.send(fedjoule.InputError(str(error)))
        except fedjoule.FedjouleError as error:
            parent.send(fedjoule.PolicyError(str(error)))


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
