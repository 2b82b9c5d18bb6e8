"""Train one trial. It sends its parent news of each round and accuracy, and then its end."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from fedjoule import FedjouleError
from fedjoule._files import scenario_from_dict
from fedjoule_runner._training.local_session import Curve, DeviceSession, Enough, LocalSession
from fedjoule_compat._child import Parent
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


def _main() -> None:
    parent = Parent()
    logging.getLogger("flwr").setLevel(logging.WARNING)
    report = partial(parent.send, "end")
    try:
        report(warnings=_train(parent.receive(), partial(parent.send, "news")))
    except FedjouleError as error:
        shortest_seconds = getattr(error, "min_duration_seconds", None)
        report(error=error.code, message=str(error), min_duration_seconds=shortest_seconds)


if __name__ == "__main__":
    _main()
