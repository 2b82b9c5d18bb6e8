"""See inside a `ServerApp` without changing it.

A `Grid` is shown neither the number of rounds, nor evaluations, nor the final model, and it cannot
know that a strategy has begun to wait for ever. Like `_flower`, this uses Flower's private parts.
"""

import functools
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol

from flwr.app import ArrayRecord, Context
from flwr.server import LegacyContext, SimpleClientManager, client_manager
from flwr.server.workflow import DefaultWorkflow
from flwr.server.workflow.constant import MAIN_PARAMS_RECORD
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import Strategy, strategy_utils


class Witness(Protocol):
    def on_start(self, rounds: int) -> None:
        """A strategy is about to run this many rounds."""

    def on_nodes_needed(self, count: int) -> None:
        """Return when there are this many nodes, or raise."""

    def on_evaluation(self, metrics: Mapping[str, Any]) -> None: ...

    def on_model(self, arrays: ArrayRecord) -> None: ...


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
            strategy, manager = server.strategy, server.client_manager()
        DefaultWorkflow()(grid, LegacyContext(context, config, strategy, manager))


@contextmanager
def watching_strategies(witness: Witness) -> Iterator[None]:
    """Tell `witness` what strategies do, those of Flower's older API too. Load the app first."""
    with ExitStack() as patches:
        patches.enter_context(_wrapped(Strategy, "start", functools.partial(_start, witness)))
        patches.enter_context(
            _wrapped(DefaultWorkflow, "__call__", functools.partial(_workflow, witness))
        )

        def sample(original: Any, grid: Grid, min_available_nodes: int, sample_size: int) -> Any:
            witness.on_nodes_needed(max(min_available_nodes, sample_size))
            return original(grid, min_available_nodes, sample_size)

        sample_nodes = strategy_utils.sample_nodes
        for module in list(sys.modules.values()):
            if getattr(module, "__dict__", {}).get("sample_nodes") is sample_nodes:
                patches.enter_context(_wrapped(module, "sample_nodes", sample))

        def wait_for(
            _: Any, manager: client_manager.ClientManager, num_clients: int, **__: Any
        ) -> bool:
            witness.on_nodes_needed(num_clients)
            # Asking for the count is what makes the manager look at the grid again.
            return manager.num_available() >= num_clients

        patches.enter_context(_wrapped(SimpleClientManager, "wait_for", wait_for))
        yield


def _start(witness: Witness, original: Any, *arguments: Any, **keywords: Any) -> Any:
    call = inspect.signature(original).bind(*arguments, **keywords)
    call.apply_defaults()
    witness.on_start(call.arguments["num_rounds"])

    def evaluate(inner: Any, *arguments: Any, **keywords: Any) -> Any:
        if (metrics := inner(*arguments, **keywords)) is not None:
            witness.on_evaluation(metrics)
        return metrics

    if (central := call.arguments["evaluate_fn"]) is not None:
        call.arguments["evaluate_fn"] = functools.partial(evaluate, central)
    strategy = call.arguments["self"]
    with _wrapped(strategy, "aggregate_evaluate", evaluate):
        result = original(*call.args, **call.kwargs)
    witness.on_model(result.arrays)
    return result


def _workflow(witness: Witness, original: Any, workflow: Any, grid: Grid, context: Any) -> None:
    witness.on_start(context.config.num_rounds)

    def evaluate(inner: Any, *arguments: Any, **keywords: Any) -> Any:
        answer = inner(*arguments, **keywords)
        if answer is not None and answer[0] is not None:
            witness.on_evaluation({"loss": answer[0], **answer[1]})
        return answer

    with (
        _wrapped(context.strategy, "evaluate", evaluate),
        _wrapped(context.strategy, "aggregate_evaluate", evaluate),
    ):
        original(workflow, grid, context)
    witness.on_model(context.state.array_records[MAIN_PARAMS_RECORD])


@contextmanager
def _wrapped(owner: Any, name: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    """Have `owner.name(...)` call `wrapper(original, ...)`."""
    original, was_own = getattr(owner, name), name in vars(owner)

    @functools.wraps(original)
    def replacement(*arguments: Any, **keywords: Any) -> Any:
        return wrapper(original, *arguments, **keywords)

    setattr(owner, name, replacement)
    try:
        yield
    finally:
        setattr(owner, name, original) if was_own else delattr(owner, name)
