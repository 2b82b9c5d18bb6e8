"""Train one trial. It sends its parent news of each round and accuracy, and then its end."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from fedjoule import FedjouleError
from fedjoule._files import scenario_from_dict
from fedjoule_cli._studies.trials.session import Enough, TrialSession
from fedjoule_compat._child import Parent
from fedjoule_compat._flower import FlowerApp
from fedjoule_proto._channels import Address, Endpoint
from fedjoule_runner._training import (
    GrpcSession,
    LocalSession,
    RunOptions,
    Session,
    load_seeded,
    new_run_request,
    play,
)


def _train(job: dict[str, Any], report: Callable[..., None]) -> list[str]:
    """Returns the run's warnings."""
    app, scenario = FlowerApp(Path(job["app"])), scenario_from_dict(job["scenario"], "the scenario")
    request = new_run_request(app, scenario, RunOptions(**job["options"]))
    server_app, ids = load_seeded(app), scenario.devices.ids

    def play_trial(session: Session) -> list[str]:
        return play(server_app, TrialSession(session, job["enough"], len(ids), report)).warnings()

    if job["orchestrator"] is None:
        return play_trial(LocalSession(app, ids, request, lambda t: report(round=0, warning=t)))
    address, certs = Address.parse(job["orchestrator"], "--orchestrator"), job["certs"]
    with GrpcSession(Endpoint(address, certs and Path(certs)), request, lambda _: None) as session:
        warnings = play_trial(session)
        session.finish()
    return warnings


def _main() -> None:
    parent = Parent()
    logging.getLogger("flwr").setLevel(logging.WARNING)
    report = partial(parent.send, "end")
    try:
        report(warnings=_train(parent.receive(), partial(parent.send, "news")))
    except Enough:
        report(warnings=[])
    except FedjouleError as error:
        shortest_seconds = getattr(error, "min_duration_seconds", None)
        report(error=error.code, message=str(error), min_duration_seconds=shortest_seconds)


if __name__ == "__main__":
    _main()
