"""Train one trial. It reads a JSON line, and writes one for each round, accuracy and its end."""

import json
import logging
import os
import signal
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fedjoule import FedjouleError
from fedjoule._files import scenario_from_dict
from fedjoule_cli._studies.tuning.sessions import Curve, DeviceSession, Enough, LocalSession
from fedjoule_compat._flower import FlowerApp, seed_generators
from fedjoule_proto._channels import Address, Endpoint
from fedjoule_runner._training import RunOptions, RunSession, _play, new_run_request


def _train(job: dict[str, Any], report: Callable[..., None]) -> list[str]:
    """Returns the run's warnings."""
    app, scenario = FlowerApp(Path(job["app"])), scenario_from_dict(job["scenario"], "the scenario")
    request = new_run_request(app, scenario, RunOptions(**job["options"]))
    curve = Curve(job["enough"], len(scenario.devices), report)
    seed_generators(0)
    server_app = app.load_server_app()
    session: RunSession
    if job["orchestrator"] is None:
        session = LocalSession(app, scenario, request, curve)
    else:
        address, certs = Address.parse(job["orchestrator"], "--orchestrator"), job["certs"]
        session = DeviceSession(Endpoint(address, certs and Path(certs)), request, curve)
    with session:
        try:
            warnings = _play(server_app, session).warnings()
        except Enough:
            return []
        except FedjouleError as error:
            if isinstance(session, DeviceSession):
                session.fail(error)
            raise
        if isinstance(session, DeviceSession):
            session.finish()
    return warnings


def _stop_with_parent(pipe: int) -> None:
    os.read(pipe, 1)
    os.killpg(0, signal.SIGKILL)


def _main() -> None:
    # What the app prints is a log, and it has nothing to read.
    reports, orders = os.fdopen(os.dup(1), "w", buffering=1), os.fdopen(os.dup(0), "rb")
    os.dup2(2, 1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    job = json.loads(orders.readline())
    threading.Thread(target=_stop_with_parent, args=(orders.fileno(),), daemon=True).start()
    logging.getLogger("flwr").setLevel(logging.WARNING)

    def report(**news: Any) -> None:
        print(json.dumps(news), file=reports)

    try:
        report(warnings=_train(job, report))
    except FedjouleError as error:
        shortest_seconds = getattr(error, "min_duration_seconds", None)
        report(error=error.code, message=str(error), min_duration_seconds=shortest_seconds)


if __name__ == "__main__":
    _main()
