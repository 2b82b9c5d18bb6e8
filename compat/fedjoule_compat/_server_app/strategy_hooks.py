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
from flwr.server import LegacyContext, Server, SimpleClientManager
from flwr.server.workflow import DefaultWorkflow
from flwr.server.workflow.constant import MAIN_PARAMS_RECORD
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import Strategy, strategy_utils

from fedjoule import InputError


class StrategyObserver(Protocol):
    def on_start(self, rounds: int | None, *, adds_noise: bool) -> None:
        """A strategy is about to run this many rounds, perhaps with differential privacy."""

    def on_nodes_needed(self, count: int) -> None:
        """Return when there are this many nodes, or raise."""

    def on_aggregate(self, *, is_empty: bool) -> None:
        """The strategy has dealt with a round's updates."""

    def on_evaluation(self, metrics: Mapping[str, Any], *, is_central: bool) -> None: ...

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
            _refuse_own_loop(type(server))
            strategy, manager = server.strategy, server.client_manager()
        legacy = LegacyContext(context, config, strategy, manager)

        def send(original: Any, messages: Any, *, timeout: float | None = None) -> Any:
            return original(messages, timeout=timeout or legacy.config.round_timeout)

        with _wrapped(grid, "send_and_receive", send):
            DefaultWorkflow()(grid, legacy)


def _refuse_own_loop(server: type[Server]) -> None:
    for name in ("fit", "fit_round", "evaluate_round"):
        if getattr(server, name) is not getattr(Server, name):
            raise InputError(
                f"{server.__name__} overrides Server.{name}, which is not supported: a Server "
                "calls its clients one by one, and a round is planned as a whole. Move that code "
                "to the strategy, or to a function under @app.main()."
            )


@contextmanager
def watching_strategies(witness: StrategyObserver) -> Iterator[None]:
    """Tell `witness` what strategies do, those of Flower's older API too. Load the app first."""
    hooks = _Hooks(witness)
    with ExitStack() as patches:
        # Every class, since an app may override `start`, or call the rest from a loop of its own.
        for kind in _with_subclasses(Strategy):
            for name in vars(kind).keys() & {"start", "aggregate_train", "aggregate_evaluate"}:
                patches.enter_context(_wrapped(kind, name, hooks.outermost(name)))
        patches.enter_context(_wrapped(DefaultWorkflow, "__call__", hooks.workflow))
        patches.enter_context(_wrapped(SimpleClientManager, "wait_for", hooks.wait_for))
        sample_nodes = strategy_utils.sample_nodes
        for module in list(sys.modules.values()):
            if getattr(module, "__dict__", {}).get("sample_nodes") is sample_nodes:
                patches.enter_context(_wrapped(module, "sample_nodes", hooks.sample_nodes))
        yield


class _Hooks:
    """Each hook is given the function that it stands in for, and then that one's arguments."""

    def __init__(self, witness: StrategyObserver) -> None:
        self._witness = witness
        self._under_way: set[str] = set()

    def outermost(self, name: str) -> Callable[..., Any]:
        """Strategies call those that they wrap or extend. Only the outer one's answer counts."""

        def hook(original: Any, /, *arguments: Any, **keywords: Any) -> Any:
            if name in self._under_way:
                return original(*arguments, **keywords)
            self._under_way.add(name)
            try:
                return getattr(self, name)(original, *arguments, **keywords)
            finally:
                self._under_way.discard(name)

        return hook

    def start(self, original: Any, strategy: Any, /, *arguments: Any, **keywords: Any) -> Any:
        call = inspect.signature(original).bind(strategy, *arguments, **keywords)
        call.apply_defaults()
        # An override may take **kwargs in place of Flower's parameters.
        given = call.arguments if "num_rounds" in call.arguments else keywords
        self._witness.on_start(given.get("num_rounds"), adds_noise=_adds_noise(strategy))
        if (central := given.get("evaluate_fn")) is not None:
            given["evaluate_fn"] = functools.partial(self._evaluate, True, central)
        # The instance too: its class may have been defined after the others were patched.
        with _wrapped(strategy, "aggregate_evaluate", self.outermost("aggregate_evaluate")):
            if given is keywords:
                result = original(strategy, *arguments, **keywords)
            else:
                result = original(*call.args, **call.kwargs)
        if isinstance(arrays := getattr(result, "arrays", None), ArrayRecord) and arrays:
            self._witness.on_model(arrays)
        return result

    def aggregate_train(self, original: Any, /, *arguments: Any, **keywords: Any) -> Any:
        arrays, _ = answer = original(*arguments, **keywords)
        self._witness.on_aggregate(is_empty=arrays is None)
        if arrays is not None:
            self._witness.on_model(arrays)
        return answer

    def aggregate_evaluate(self, original: Any, /, *arguments: Any, **keywords: Any) -> Any:
        return self._evaluate(False, original, *arguments, **keywords)

    def sample_nodes(
        self, original: Any, grid: Grid, min_available_nodes: int, sample_size: int
    ) -> Any:
        self._witness.on_nodes_needed(max(min_available_nodes, sample_size))
        return original(grid, min_available_nodes, sample_size)

    def wait_for(self, _: Any, manager: Any, num_clients: int, timeout: float = 0) -> bool:
        self._witness.on_nodes_needed(num_clients)
        # Asking for the count is what makes the manager look at the grid again.
        return bool(manager.num_available() >= num_clients)

    def workflow(self, original: Any, workflow: Any, grid: Grid, context: Any) -> None:
        witness, strategy = self._witness, context.strategy
        witness.on_start(context.config.num_rounds, adds_noise=_adds_noise(strategy))

        def evaluate(is_central: bool, inner: Any, /, *arguments: Any, **keywords: Any) -> Any:
            answer = inner(*arguments, **keywords)
            if answer is not None and answer[0] is not None:
                witness.on_evaluation({"loss": answer[0], **answer[1]}, is_central=is_central)
            return answer

        def aggregate(inner: Any, /, *arguments: Any, **keywords: Any) -> Any:
            answer = inner(*arguments, **keywords)
            witness.on_aggregate(is_empty=not answer[0])
            return answer

        with (
            _wrapped(strategy, "evaluate", functools.partial(evaluate, True)),
            _wrapped(strategy, "aggregate_evaluate", functools.partial(evaluate, False)),
            _wrapped(strategy, "aggregate_fit", aggregate),
        ):
            original(workflow, grid, context)
        arrays = context.state.array_records[MAIN_PARAMS_RECORD]
        # Flower stands for no parameters with one array that has no data.
        if any(array.data for array in arrays.values()):
            witness.on_model(arrays)

    def _evaluate(self, is_central: bool, inner: Any, /, *arguments: Any, **keywords: Any) -> Any:
        if (metrics := inner(*arguments, **keywords)) is not None:
            self._witness.on_evaluation(metrics, is_central=is_central)
        return metrics


def _adds_noise(strategy: object) -> bool:
    names = (kind.__name__ for kind in type(strategy).__mro__)
    return any(name.startswith(("DifferentialPrivacy", "DPFedAvg")) for name in names)


def _with_subclasses(kind: type) -> set[type]:
    return {kind}.union(*map(_with_subclasses, kind.__subclasses__()))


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
