"""The one way in which a `ServerApp` is played, whatever its `Grid` is connected to."""

from contextlib import suppress
from typing import Any

from flwr.app import Context, Message, RecordDict
from flwr.server import LegacyContext, Server
from flwr.server.workflow import DefaultWorkflow
from flwr.serverapp import Grid, ServerApp

from fedjoule._errors import FedjouleError, InputError
from fedjoule_compat._app import SUPERLINK_NODE_ID, Run, describe_exception
from fedjoule_compat._server_app.quick_records import quick_records
from fedjoule_compat._server_app.strategy_hooks import (
    StopTraining,
    StrategyObserver,
    watching_strategies,
    wrapped,
)


class ServerAppError(FedjouleError):
    """The app's own code raised. That exception is the `__cause__`."""


class BaseGrid(Grid):
    """What every `Grid` of ours has."""

    def __init__(self, run: Run) -> None:
        self._run = run

    @property
    def run(self) -> Run:
        return self._run

    def set_run(self, run: Run) -> None:
        self._run = run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)


def play_server_app(
    app: ServerApp,
    grid: Grid,
    run_config: dict[str, Any],
    observer: StrategyObserver,
    context: Context | None = None,
) -> None:
    """Run the app to its end. Only a SuperLink has a `context` to give."""
    context = context or Context(grid.run.run_id, SUPERLINK_NODE_ID, {}, RecordDict(), {})
    context.run_config.update(run_config)
    try:
        with watching_strategies(observer), quick_records(), suppress(StopTraining):
            call_server_app(app, grid, context)
    except FedjouleError:
        raise
    except (Exception, SystemExit) as error:
        raise ServerAppError(f"the ServerApp raised {describe_exception(error)}") from error


def call_server_app(app: ServerApp, grid: Grid, context: Context) -> None:
    if app._main is not None:
        app(grid, context)
        return
    # Flower would send each node its message from a thread of its own, and we need whole rounds.
    with app._lifespan(context):
        config, strategy, manager = app._config, app._strategy, app._client_manager
        server = app._server
        if app._server_fn is not None:
            parts = app._server_fn(context)
            config, strategy, manager = parts.config, parts.strategy, parts.client_manager
            server = parts.server
        if server is not None:
            _refuse_own_loop(type(server))
            strategy, manager = server.strategy, server.client_manager()
        legacy = LegacyContext(context, config, strategy, manager)

        def send(original: Any, messages: Any, *, timeout: float | None = None) -> Any:
            return original(messages, timeout=timeout or legacy.config.round_timeout)

        with wrapped(grid, "send_and_receive", send):
            DefaultWorkflow()(grid, legacy)


def _refuse_own_loop(server: type[Server]) -> None:
    for name in ("fit", "fit_round", "evaluate_round"):
        if getattr(server, name) is not getattr(Server, name):
            raise InputError(
                f"{server.__name__} overrides Server.{name}, which is not supported: a Server "
                "calls its clients one by one, and a round is planned as a whole. Move that code "
                "to the strategy, or to a function under @app.main()."
            )
