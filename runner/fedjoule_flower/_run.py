"""One run of a steered `ServerApp`, in the process that a SuperLink has started for it."""

import json
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from fedjoule import FedjouleError, RunResult
from fedjoule._console import stderr
from fedjoule._errors import ResumableError
from fedjoule._notices import print_warning
from fedjoule._units import format_quantity
from fedjoule_compat._flower import FlowerApp
from fedjoule_compat._server_app import ServerAppError, call_server_app, installed_app_dir
from fedjoule_flower._grid import SuperLinkGrid
from fedjoule_flower._node_directory import NodeDirectory
from fedjoule_flower._options import read_options
from fedjoule_flower._superlink_relay import SuperLinkRelay
from fedjoule_proto._wire import SUPERLINK_FINGERPRINT
from fedjoule_proto.v1.operator_pb2 import RunEvent
from fedjoule_runner._live_view import LiveView
from fedjoule_runner._result_view import print_result
from fedjoule_runner._training import (
    GrpcSession,
    ModelKeeper,
    OrchestratedGrid,
    following_run_config,
    new_run_request,
    play,
    require_writable,
)


def run_steered(app: ServerApp, grid: Grid, context: Context, options: Mapping[str, Any]) -> None:
    if isinstance(grid, OrchestratedGrid):
        call_server_app(app, grid, context)
        return
    try:
        _train(app, grid, context, options)
        return
    except ServerAppError as error:
        problem, model_path = error.__cause__ or error, error.model_path
    except FedjouleError as error:
        problem, model_path = error.with_traceback(None), error.model_path
        if isinstance(error, ResumableError):
            # The journal holds no models, so there is nothing to resume from.
            error.advice = "run anew"
    if model_path:
        problem.add_note(f"The latest model is saved as {model_path}")
    # Flower logs a traceback for whatever is raised. From here that is short.
    raise problem


def _train(app: ServerApp, grid: Grid, context: Context, given: Mapping[str, Any]) -> None:
    app_dir = installed_app_dir(grid)
    scenario, endpoint, options, out = read_options(given, context.run_config, app_dir)
    if out is not None:
        require_writable(out)
    options = replace(options, run_config=grid.run.override_config)
    scenario = following_run_config(scenario, options.run_config)
    request = new_run_request(FlowerApp(app_dir), scenario, options)
    request.app.fingerprint = SUPERLINK_FINGERPRINT
    request.versions.update({"flower-run": str(grid.run.run_id), "flower-app": grid.run.fab_hash})

    directory = NodeDirectory(grid, dict.fromkeys(scenario.devices.ids), print_warning)
    directory.gather(options.wait_seconds, all_needed=not options.start_with_present)
    request.superlink_seconds = directory.round_trip_seconds
    round_trip = format_quantity(directory.round_trip_seconds, "time")
    stderr.print(f"a message through the SuperLink takes {round_trip}, there and back")

    with LiveView() as view, SuperLinkRelay(grid, directory, endpoint, request.run_id) as relay:

        def on_event(event: RunEvent) -> None:
            relay.dispatch(event.dispatch) if event.HasField("dispatch") else view(event)

        keeper = ModelKeeper(out, on_event, can_resume=False, rescues=True)
        with GrpcSession(endpoint, request, on_event) as session, keeper.keeping(session.started):
            observer = play(app, session, partial(SuperLinkGrid, grid, relay), context, keeper)
            keeper.save_final(observer.model, observer.rounds)
            result = session.finish(observer.reached_target, observer.was_stopped)
    result = replace(result, model_path=keeper.path, warnings=result.warnings + observer.warnings())
    try:
        if out is not None:
            _save(result, out / result.run_id)
    finally:
        print_result(result, view.warned)


def _save(result: RunResult, folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "result.json").write_text(json.dumps(result.to_dict()), encoding="utf-8")
    except OSError as error:
        raise FedjouleError(f"the result cannot be saved in {folder}: {error.strerror}.") from None
