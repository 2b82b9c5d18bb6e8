"""One run of a steered `ServerApp`, in the process that a SuperLink has started for it."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from fedjoule import FedjouleError, RunResult, Scenario
from fedjoule._units import format_quantity
from fedjoule_agent._trainers import SUPERLINK_FINGERPRINT
from fedjoule_cli._processes import print_outcome
from fedjoule_cli._terminal import print_warning, stderr
from fedjoule_cli._views import LiveView
from fedjoule_compat._flower import (
    FlowerApp,
    call_server_app,
    describe_exception,
    installed_app_dir,
    seed_generators,
    watching_strategies,
)
from fedjoule_flower._grid import SuperLinkGrid
from fedjoule_flower._node_directory import NodeDirectory
from fedjoule_flower._options import read_options
from fedjoule_flower._superlink_relay import SuperLinkRelay
from fedjoule_proto._wire import config_from_wire
from fedjoule_proto.v1.operator_pb2 import RunEvent
from fedjoule_runner._training import OrchestratedGrid, RunObserver, RunSession, training


def run_steered(app: ServerApp, grid: Grid, context: Context, options: Mapping[str, Any]) -> None:
    if isinstance(grid, OrchestratedGrid):
        call_server_app(app, grid, context)
        return
    try:
        _train(app, grid, context, options)
        return
    except FedjouleError as error:
        # The journal holds no models, so there is nothing to resume from.
        problem = training.without_resuming(error, "run anew")
    # Flower logs a traceback for whatever is raised. From here that is short.
    raise problem


def _train(app: ServerApp, grid: Grid, context: Context, given: Mapping[str, Any]) -> None:
    app_dir = installed_app_dir(grid)
    scenario, endpoint, options, out = read_options(given, context.run_config, app_dir)
    if out is not None:
        training._require_writable(out)
    options = replace(options, run_config=grid.run.override_config)
    request = training.new_run_request(FlowerApp(app_dir), scenario, options)
    request.app.fingerprint = SUPERLINK_FINGERPRINT
    request.versions.update({"flower-run": str(grid.run.run_id), "flower-app": grid.run.fab_hash})

    roster = NodeDirectory(grid, dict.fromkeys(scenario.devices.ids), print_warning)
    roster.gather(options.wait_seconds, all_needed=not options.start_with_present)
    request.superlink_seconds = roster.round_trip_seconds
    round_trip = format_quantity(roster.round_trip_seconds, "time")
    stderr.print(f"a message through the SuperLink takes {round_trip}, there and back")

    with LiveView() as view, SuperLinkRelay(grid, roster, endpoint, request.run_id) as courier:

        def on_event(event: RunEvent) -> None:
            courier.dispatch(event.dispatch) if event.HasField("dispatch") else view(event)

        with RunSession(endpoint, request, on_event) as session:
            wrapper = SuperLinkGrid(grid, session, scenario, roster, courier)
            witness = _play(app, wrapper, context, session, scenario)
            result = session.finish()
    result = replace(result, warnings=result.warnings + witness.warnings())
    try:
        if out is not None:
            result = _save(result, witness, out / result.run_id)
    finally:
        print_outcome(result, view.warned, as_json=False, strict=False)


def _play(
    app: ServerApp, grid: SuperLinkGrid, context: Context, session: RunSession, scenario: Scenario
) -> RunObserver:
    settings, witness = session.started.settings, RunObserver(session, grid, scenario)
    context.run_config.update(config_from_wire(settings.run_config))
    seed_generators(settings.seed)
    try:
        with watching_strategies(witness):
            call_server_app(app, grid, context)
        if grid.failure:
            raise grid.failure
    except FedjouleError as error:
        session.fail(error)
        raise
    except (Exception, SystemExit) as error:
        session.fail(FedjouleError(f"the ServerApp raised {describe_exception(error)}"))
        raise
    return witness


def _save(result: RunResult, witness: RunObserver, folder: Path) -> RunResult:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if witness.model:
            result = replace(result, model_path=training._save(witness.model, folder / "model.npz"))
        (folder / "result.json").write_text(json.dumps(result.to_dict()), encoding="utf-8")
    except OSError as error:
        raise FedjouleError(f"the result cannot be saved in {folder}: {error.strerror}.") from None
    return result
