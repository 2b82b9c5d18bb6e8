"""Run the user's `ServerApp` to the end of a run, and save its model."""

import copy
import json
import os
import platform
import secrets
import time
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from flwr.app import ArrayRecord, Context, RecordDict
from flwr.serverapp import ServerApp

from fedjoule import FedjouleError, InputError, Scenario
from fedjoule._atomic import atomic_write
from fedjoule._files import scenario_from_dict, scenario_to_dict
from fedjoule._model import RunResult
from fedjoule_compat._flower import call_server_app, seed_generators, watching_strategies
from fedjoule_compat._flower import messages as _flower
from fedjoule_proto._channels import Endpoint
from fedjoule_proto._wire import Config, config_from_wire, config_to_wire
from fedjoule_proto.v1.operator_pb2 import RunEvent, RunRequest
from fedjoule_runner._training.grid import OrchestratedGrid
from fedjoule_runner._training.grpc_session import RunSession
from fedjoule_runner._training.run_observer import RunObserver

DEFAULT_MODEL_DIR = Path("fedjoule-runs")
_MODEL_NAME = "model.npz"


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The fields are those of `RunRequest`, which says what each means."""

    name: str = ""
    policy: str = ""
    run_config: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    wait_seconds: float = 60.0
    start_with_present: bool = False
    quorum: float = 0.5
    patience_seconds: float | None = None
    require_measured: bool = False
    open_loop: bool = False


def new_run_request(app: _flower.FlowerApp, scenario: Scenario, options: RunOptions) -> RunRequest:
    config = app.run_config(options.run_config) | _job_config(app, scenario, options.run_config)
    versions = {name: version(name) for name in ("fedjoule", "flwr", "numpy")}
    fields: dict[str, Any] = vars(options) | {"run_config": config_to_wire(config)}
    return RunRequest(
        **fields,
        run_id=f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{secrets.token_hex(2)}",
        scenario_json=json.dumps(scenario_to_dict(scenario)),
        app=app.identity,
        versions=versions | {"python": platform.python_version()},
    )


def resume_request(app: _flower.FlowerApp, run: str, wait_seconds: float) -> RunRequest:
    """`run` is an id or a name, or empty for the latest."""
    return RunRequest(run_id=run, resume=True, app=app.identity, wait_seconds=wait_seconds)


def train(
    app: _flower.FlowerApp,
    request: RunRequest,
    endpoint: Endpoint,
    on_event: Callable[[RunEvent], None],
    model_dir: Path | None = DEFAULT_MODEL_DIR,
) -> RunResult:
    """The model goes to `model_dir`/<run id>/model.npz. `on_event` is called from any thread."""
    # The app may change the working directory.
    model_dir = model_dir and model_dir.absolute()
    # An app may build its model when it is imported, before the run's seed is known.
    seed_generators(0)
    server_app = app.load_server_app()
    if model_dir is not None:
        _require_writable(model_dir)
    with RunSession(endpoint, request, on_event) as session:
        try:
            witness = _play(server_app, session)
            path = None
            if model_dir is not None and witness.model:
                path = _save(witness.model, model_dir / session.run_id / _MODEL_NAME)
        except FedjouleError as error:
            session.fail(error)
            raise
        result = session.finish()
    return replace(result, model_path=path, warnings=result.warnings + witness.warnings())


def without_resuming(error: FedjouleError, instead: str) -> FedjouleError:
    """The same error, for a run that `fedjoule run --resume` cannot carry to its end."""
    reworded = copy.copy(error)
    reworded.args = (str(error).replace("go on with `fedjoule run --resume`", instead),)
    return reworded


def _job_config(app: _flower.FlowerApp, scenario: Scenario, given: Mapping[str, Any]) -> Config:
    """The scenario owns the rounds and the local work."""
    config: Config = {}
    for setting, key, name, value in (
        ("rounds_key", scenario.app.rounds_key, "rounds", scenario.rounds),
        ("steps_key", scenario.app.steps_key, "local_steps", scenario.local_steps),
    ):
        if key not in app.default_config:
            raise InputError(
                f"{app.manifest}: [tool.flwr.app.config] has no key {key!r}, through which the "
                f"scenario's {name} reach the app. Add it, or name the app's own key as {setting} "
                f"under [app] in the scenario. It has: {', '.join(app.default_config) or 'none'}."
            )
        if given.get(key, value) != value:
            raise InputError(
                f"--run-config sets {key} to {given[key]!r}, but the scenario has {name} = "
                f"{value}. Change it in the scenario, which the plan is made from."
            )
        config[key] = int(value)
    return config


def _play(server_app: ServerApp, session: RunSession) -> RunObserver:
    settings = session.started.settings
    scenario = scenario_from_dict(json.loads(settings.scenario_json), "the run's scenario")
    grid = OrchestratedGrid(session, scenario)
    witness = RunObserver(session, grid, scenario)
    config = config_from_wire(settings.run_config)
    context = Context(grid.run.run_id, _flower.SUPERLINK_NODE_ID, {}, RecordDict(), config)
    seed_generators(settings.seed)
    try:
        with watching_strategies(witness):
            call_server_app(server_app, grid, context)
    except FedjouleError:
        raise
    except (Exception, SystemExit) as error:
        raise grid.failure or FedjouleError(
            f"the ServerApp raised {_flower.describe_exception(error)}"
        ) from None
    if grid.failure:
        raise grid.failure
    return witness


def _require_writable(folder: Path) -> None:
    """Before the run, so that its model is not lost at the end."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(f"the model cannot be saved under {folder}. Choose a folder with --out.")


def _save(model: ArrayRecord, path: Path) -> str:
    try:
        # Flower holds each array in NumPy's own file format, and an .npz is a zip of those.
        with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
            for name, array in model.items():
                archive.writestr(f"{name}.npy", array.data)
    except OSError as error:
        raise FedjouleError(
            f"the model cannot be saved to {path}: {error.strerror}. "
            "`fedjoule run --resume --out DIR` saves it elsewhere, without training again."
        ) from None
    return str(path.absolute())
