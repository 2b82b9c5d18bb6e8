"""Play the user's `ServerApp` over a session, to the end of its run."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from flwr.app import Context
from flwr.serverapp import ServerApp

from fedjoule import RunResult, Scenario
from fedjoule._errors import ResumableError, RunStoppedError
from fedjoule._files import scenario_from_dict
from fedjoule._model import AppKeys
from fedjoule_compat._flower import FlowerApp, seed_generators
from fedjoule_compat._server_app import ServerAppError, StopTraining, play_server_app
from fedjoule_proto._channels import Endpoint
from fedjoule_proto._wire import config_from_wire
from fedjoule_proto.v1.operator_pb2 import Notice, RunEvent, RunRequest
from fedjoule_runner._training.app_offer import offer_app
from fedjoule_runner._training.grid import OrchestratedGrid
from fedjoule_runner._training.grpc_session import GrpcSession
from fedjoule_runner._training.model_file import require_writable
from fedjoule_runner._training.model_keeper import ModelKeeper
from fedjoule_runner._training.run_observer import RunObserver
from fedjoule_runner._training.run_request import missing_keys
from fedjoule_runner._training.session import Session


def train(
    app: FlowerApp,
    request: RunRequest,
    endpoint: Endpoint,
    on_event: Callable[[RunEvent], None],
    model_dir: Path | None = Path("fedjoule-runs"),
    *,
    can_resume: bool = True,
) -> RunResult:
    """The model goes to `model_dir`/<run id>/model.npz. `on_event` is called from any thread.

    `can_resume` is False where the orchestrator ends with the run.
    """
    # The app may change the working directory.
    model_dir = model_dir and model_dir.absolute()
    on_event = offer_app(app, request, endpoint, on_event)
    server_app = load_seeded(app)
    if model_dir is not None:
        require_writable(model_dir)
    keeper = ModelKeeper(model_dir, on_event, can_resume=can_resume)
    session = GrpcSession(endpoint, request, keeper.hear)

    def make_grid(_: Session, scenario: Scenario) -> OrchestratedGrid:
        grid = OrchestratedGrid(session, scenario)
        session.on_early_reply = grid.open_early
        return grid

    try:
        with session, keeper.keeping(session.started):
            warnings = _unread_steps(app, session, on_event)
            replayed_rounds = session.started.rounds_completed
            observer = play(server_app, session, make_grid, keeper=keeper)
            if observer.was_stopped and observer.rounds < replayed_rounds:
                # The model in hand is older than the one that was saved before.
                raise ResumableError("the run was stopped while it replayed its rounds. To finish,")
            keeper.save_final(observer.model, observer.rounds)
            result = session.finish(observer.reached_target, observer.was_stopped)
    except RunStoppedError as stop:
        if request.resume or session.run_id:
            raise
        return never_begun(request, str(stop))
    warnings += result.warnings + observer.warnings()
    return replace(result, model_path=keeper.path, warnings=warnings)


def never_begun(request: RunRequest, note: str) -> RunResult:
    """The result of a run that was stopped before its turn came."""
    return RunResult(
        run_id=request.run_id,
        policy=request.policy,
        rounds_completed=0,
        accuracy=None,
        duration_seconds=0.0,
        deadline_seconds=_parsed(request).deadline_seconds,
        energy_joules=None,
        planned_joules=0.0,
        energy_source=None,
        rounds=[],
        devices=[],
        notes=[note.removesuffix(".")],
        ended="stopped",
    )


def load_seeded(app: FlowerApp) -> ServerApp:
    """An app may build its model when it is imported, before the run's seed is known."""
    seed_generators(0)
    return app.load_server_app()


def play(
    server_app: ServerApp,
    session: Session,
    make_grid: Callable[[Session, Scenario], OrchestratedGrid] = OrchestratedGrid,
    context: Context | None = None,
    keeper: ModelKeeper | None = None,
) -> RunObserver:
    """Run the app under the settings that the session was started with."""
    settings = session.started.settings
    observer = RunObserver(grid := make_grid(session, _scenario_of(session)))
    if keeper:
        observer.keep = keeper.offer
    seed_generators(settings.seed)
    try:
        play_server_app(server_app, grid, config_from_wire(settings.run_config), observer, context)
        if not (observer.reached_target or grid.is_stopped):
            with suppress(StopTraining):
                grid.close()
        if grid.is_stopped:
            observer.keep_last_sent()
    except BaseException as error:
        observer.keep_last_sent()
        if not (isinstance(error, ServerAppError) and grid.failure):
            raise
    if grid.failure:
        raise grid.failure
    observer.check_target()
    return observer


def _scenario_of(session: Session) -> Scenario:
    return _parsed(session.started.settings)


def _parsed(request: RunRequest) -> Scenario:
    return scenario_from_dict(json.loads(request.scenario_json), "the run's scenario")


def _unread_steps(
    app: FlowerApp, session: Session, on_event: Callable[[RunEvent], None]
) -> list[str]:
    """Warn of local steps that were asked for and cannot be given. Rounds show for themselves."""
    scenario = _scenario_of(session)
    is_usual = scenario.local_steps == 1 and scenario.app.steps_key == AppKeys.steps_key
    is_guessed = session.started.settings.is_scenario_guessed
    if is_usual or is_guessed or not (text := missing_keys(app, scenario).get("local_steps")):
        return []
    on_event(RunEvent(notice=Notice(text=text, is_warning=True)))
    return [text]
