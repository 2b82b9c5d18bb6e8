"""Train one trial. It sends its parent news of each round and accuracy, and then its end."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fedjoule import FedjouleError, Scenario
from fedjoule._files import Trace, scenario_from_dict
from fedjoule._simulation import VirtualRun, conditions
from fedjoule_cli._studies.trials.session import Enough, TrialSession
from fedjoule_compat._child import Parent
from fedjoule_compat._flower import FlowerApp
from fedjoule_proto._channels import Address, Endpoint
from fedjoule_proto.v1.operator_pb2 import RunRequest
from fedjoule_runner._training import (
    GrpcSession,
    LocalSession,
    RunOptions,
    VirtualSession,
    as_a_run_sees,
    load_seeded,
    new_run_request,
    offer_app,
    play,
)


def train(job: dict[str, Any], report: Callable[..., None]) -> dict[str, Any]:
    """`job` is a `Job`'s JSON. Returns the run's warnings and, on the virtual clock, its result."""
    app, scenario = FlowerApp(Path(job["app"])), scenario_from_dict(job["scenario"], "the scenario")
    request = new_run_request(app, scenario, RunOptions(**job["options"]))
    server_app, ids = load_seeded(app), scenario.devices.ids
    follow = partial(TrialSession, job["enough"], len(ids) if job["needs_all"] else 0, report)
    if job["orchestrator"] is not None:
        address, certs = Address.parse(job["orchestrator"], "--orchestrator"), job["certs"]
        endpoint = Endpoint(address, certs and Path(certs))
        on_event = offer_app(app, request, endpoint, lambda _: None)
        with GrpcSession(endpoint, request, on_event) as session:
            warnings = play(server_app, follow(session)).warnings()
            session.finish()
        return {"warnings": warnings}
    ours: dict[str, None] = {}

    def warn(text: str) -> None:
        if text not in ours:
            ours[text] = None
            report(round=0, warning=text)

    run = _virtual_run(as_a_run_sees(scenario, request), request, job)
    virtual = VirtualSession(LocalSession(app, ids, request, warn), run, scenario, warn)
    observer, result = play(server_app, follow(virtual)), run.result()
    ended = "rounds" if result.rounds_completed == scenario.rounds else "app"
    result = replace(
        result,
        warnings=[*ours, *result.warnings, *observer.warnings()],
        ended="target" if observer.reached_target else ended,
    )
    return {"warnings": observer.warnings(), "result": result.to_dict()}


def _virtual_run(scenario: Scenario, request: RunRequest, job: dict[str, Any]) -> VirtualRun:
    world = dict(job["world"])
    if trace := world.pop("trace", None):
        world["trace"] = Trace(*map(np.array, trace))
    return VirtualRun(
        scenario,
        request.policy,
        conditions(scenario, **world, seed=request.seed),
        seed=request.seed,
        open_loop=request.open_loop,
        overhead_seconds=job["overhead_seconds"],
        quorum=request.quorum,
    )


def _main() -> None:
    parent = Parent()
    logging.getLogger("flwr").setLevel(logging.WARNING)
    report = partial(parent.send, "end")
    try:
        report(**train(parent.receive(), partial(parent.send, "news")))
    except Enough:
        report(warnings=[])
    except FedjouleError as error:
        shortest_seconds = getattr(error, "min_duration_seconds", None)
        report(error=error.code, message=str(error), min_duration_seconds=shortest_seconds)


if __name__ == "__main__":
    _main()
