"""See inside a `ServerApp` without changing it.

A `Grid` is shown neither the number of rounds, nor evaluations, nor the final model, and it cannot
know that a strategy has begun to wait for ever.
"""

import functools
import inspect
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from flwr.app import ArrayRecord, RecordDict
from flwr.server import SimpleClientManager
from flwr.server.strategy import Strategy as OlderStrategy
from flwr.server.workflow import DefaultWorkflow
from flwr.server.workflow.constant import MAIN_PARAMS_RECORD
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy, strategy_utils
from flwr.serverapp.strategy.result import Result

from fedjoule_compat._app.versions import parameters_to_arrayrecord
from fedjoule_compat._server_app.averaging import (
    averaged_types,
    harmless_replies,
    harmless_results,
    is_flowers,
)


class StopTraining(BaseException):
    """An observer raises it before a round. Not an Exception, so the app's handlers let it pass.

    The strategy's `start`, or the workflow, then returns as if it had run its last round.
    """


_HOOKED = {"start", "configure_train", "aggregate_train", "aggregate_evaluate"}
_METHODS = {"train": "aggregate_train", "evaluate": "aggregate_evaluate"}


class StrategyObserver:
    """Is told what an app's strategies do."""

    # Otherwise the strategy's `evaluate_fn` is never called.
    evaluates_centrally = True

    def on_start(self, rounds: int | None, *, adds_noise: bool) -> None:
        """A strategy is about to run this many rounds, perhaps with differential privacy."""

    def on_round(self) -> None:
        """A round of training is about to be configured. This may raise `StopTraining`."""

    def on_averaging(self, types: set[str]) -> None:
        """From now on, replies to messages of these types go straight to Flower's averaging."""

    def find_harmful(self, updates: dict[int, RecordDict]) -> Iterable[int]:
        """The app's own code hands these to Flower's averaging. Which nodes' must be left out?"""
        return ()

    def on_nodes_needed(self, count: int) -> None:
        """Return when there are this many nodes, or raise."""

    def on_aggregate(self, *, is_empty: bool) -> None:
        """The strategy has dealt with a round's updates."""

    def on_evaluation(self, metrics: Mapping[str, Any], *, is_central: bool) -> None:
        """The server or the devices have evaluated the model."""

    def on_model(self, arrays: ArrayRecord) -> None:
        """The strategy has a new model."""


@contextmanager
def watching_strategies(observer: StrategyObserver) -> Iterator[None]:
    """Tell `observer` what strategies do, those of Flower's older API too. Load the app first."""
    hooks = _Hooks(observer)
    with ExitStack() as patches:
        for base, name, harmless in (
            (Strategy, "aggregate_train", harmless_replies),
            (OlderStrategy, "aggregate_fit", harmless_results),
        ):
            for kind in _with_subclasses(base) - {base}:
                if is_flowers(vars(kind).get(name)) and not _is_wrapper(kind):
                    patches.enter_context(wrapped(kind, name, hooks.guarding(harmless)))
        # Every class, since an app may override `start`, or call the rest from a loop of its own.
        for kind in _with_subclasses(Strategy):
            for name in vars(kind).keys() & _HOOKED:
                patches.enter_context(wrapped(kind, name, hooks.outermost(name)))
        patches.enter_context(wrapped(DefaultWorkflow, "__call__", hooks.workflow))
        patches.enter_context(wrapped(SimpleClientManager, "wait_for", hooks.wait_for))
        sample_nodes = strategy_utils.sample_nodes
        for module in list(sys.modules.values()):
            if getattr(module, "__dict__", {}).get("sample_nodes") is sample_nodes:
                patches.enter_context(wrapped(module, "sample_nodes", hooks.sample_nodes))
        yield


class _Hooks:
    """Each hook is given the function that it stands in for, and then that one's arguments."""

    def __init__(self, observer: StrategyObserver) -> None:
        self._observer = observer
        self._under_way: set[str] = set()
        # What `start` would return if it were stopped now, and the round that it is in.
        self._so_far, self._round, self._has_aggregated = Result(), 0, False
        self._are_updates_checked = False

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

    def guarding(self, harmless: Callable[..., list[Any]]) -> Callable[..., Any]:
        """Leave out what would poison Flower's averaging, unless the orchestrator already has."""

        def hook(original: Any, /, *arguments: Any, **keywords: Any) -> Any:
            if self._are_updates_checked:
                return original(*arguments, **keywords)
            call = inspect.signature(original).bind(*arguments, **keywords)
            name = list(call.arguments)[2]
            call.arguments[name] = harmless(call.arguments[name], self._observer.find_harmful)
            self._are_updates_checked = True
            try:
                return original(*call.args, **call.kwargs)
            finally:
                self._are_updates_checked = False

        return hook

    @contextmanager
    def _averaging(self, types: set[str]) -> Iterator[None]:
        self._are_updates_checked = "train" in types
        self._observer.on_averaging(types)
        try:
            yield
        finally:
            self._are_updates_checked = False
            self._observer.on_averaging(set())

    def start(self, original: Any, strategy: Any, /, *arguments: Any, **keywords: Any) -> Any:
        call = inspect.signature(original).bind(strategy, *arguments, **keywords)
        call.apply_defaults()
        # An override may take **kwargs in place of Flower's parameters.
        given = call.arguments if "num_rounds" in call.arguments else keywords
        self._observer.on_start(given.get("num_rounds"), adds_noise=_adds_noise(strategy))
        if (central := given.get("evaluate_fn")) is not None:
            observed = functools.partial(self._evaluate, True, central)
            given["evaluate_fn"] = observed if self._observer.evaluates_centrally else None
        # The instance too: its class may have been defined after the others were patched.
        self._so_far, self._round, self._has_aggregated = Result(), 0, False
        with ExitStack() as patches:
            types = averaged_types(strategy, _METHODS) if is_flowers(original) else set()
            patches.enter_context(self._averaging(types))
            for name in _HOOKED - {"start"}:
                patches.enter_context(wrapped(strategy, name, self.outermost(name)))
            try:
                if given is keywords:
                    result = original(strategy, *arguments, **keywords)
                else:
                    result = original(*call.args, **call.kwargs)
            except StopTraining:
                # An app that starts its strategy anew for each round would count on this one.
                if not self._has_aggregated:
                    raise
                result = self._so_far
        if isinstance(arrays := getattr(result, "arrays", None), ArrayRecord) and arrays:
            self._observer.on_model(arrays)
        return result

    def configure_train(self, original: Any, /, *arguments: Any, **keywords: Any) -> Any:
        self._observer.on_round()
        self._round += 1
        return original(*arguments, **keywords)

    def aggregate_train(self, original: Any, /, *arguments: Any, **keywords: Any) -> Any:
        arrays, metrics = answer = original(*arguments, **keywords)
        self._has_aggregated = True
        if metrics is not None:
            self._so_far.train_metrics_clientapp[self._round] = metrics
        self._observer.on_aggregate(is_empty=arrays is None)
        if arrays is not None:
            self._so_far.arrays = arrays
            self._observer.on_model(arrays)
        return answer

    def aggregate_evaluate(self, original: Any, /, *arguments: Any, **keywords: Any) -> Any:
        return self._evaluate(False, original, *arguments, **keywords)

    def sample_nodes(
        self, original: Any, grid: Grid, min_available_nodes: int, sample_size: int
    ) -> Any:
        self._observer.on_nodes_needed(max(min_available_nodes, sample_size))
        return original(grid, min_available_nodes, sample_size)

    def wait_for(self, _: Any, manager: Any, num_clients: int, timeout: float = 0) -> bool:
        self._observer.on_nodes_needed(num_clients)
        # Asking for the count is what makes the manager look at the grid again.
        return bool(manager.num_available() >= num_clients)

    def workflow(self, original: Any, workflow: Any, grid: Grid, context: Any) -> None:
        observer, strategy = self._observer, context.strategy
        observer.on_start(context.config.num_rounds, adds_noise=_adds_noise(strategy))

        def evaluate(is_central: bool, inner: Any, /, *arguments: Any, **keywords: Any) -> Any:
            answer = inner(*arguments, **keywords)
            if answer is not None and answer[0] is not None:
                observer.on_evaluation({"loss": answer[0], **answer[1]}, is_central=is_central)
            return answer

        def aggregate(inner: Any, /, *arguments: Any, **keywords: Any) -> Any:
            answer = inner(*arguments, **keywords)
            observer.on_aggregate(is_empty=not answer[0])
            if answer[0] and any(answer[0].tensors):
                observer.on_model(parameters_to_arrayrecord(answer[0], keep_input=True))
            return answer

        methods = {
            kind: f"aggregate_{name}"
            for kind, name in (("train", "fit"), ("evaluate", "evaluate"))
            # Under secure aggregation the replies are masked.
            if getattr(getattr(workflow, f"{name}_workflow"), "__name__", "")
            == f"default_{name}_workflow"
        }
        with (
            suppress(StopTraining),
            wrapped(strategy, "configure_fit", self.configure_train),
            self._averaging(averaged_types(strategy, methods)),
            wrapped(strategy, "evaluate", functools.partial(evaluate, True)),
            wrapped(strategy, "aggregate_evaluate", functools.partial(evaluate, False)),
            wrapped(strategy, "aggregate_fit", aggregate),
        ):
            original(workflow, grid, context)
        arrays = context.state.array_records[MAIN_PARAMS_RECORD]
        # Flower stands for no parameters with one array that has no data.
        if any(array.data for array in arrays.values()):
            observer.on_model(arrays)

    def _evaluate(self, is_central: bool, inner: Any, /, *arguments: Any, **keywords: Any) -> Any:
        if (metrics := inner(*arguments, **keywords)) is not None:
            self._observer.on_evaluation(metrics, is_central=is_central)
            kept = self._so_far
            by_round = (
                kept.evaluate_metrics_serverapp if is_central else kept.evaluate_metrics_clientapp
            )
            by_round[self._round] = metrics
        return metrics


def _adds_noise(strategy: object) -> bool:
    return any(map(_is_wrapper, type(strategy).__mro__))


def _is_wrapper(kind: type) -> bool:
    return kind.__name__.startswith(("DifferentialPrivacy", "DPFedAvg"))


def _with_subclasses(kind: type) -> set[type]:
    return {kind}.union(*map(_with_subclasses, kind.__subclasses__()))


@contextmanager
def wrapped(owner: Any, name: str, wrapper: Callable[..., Any]) -> Iterator[None]:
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
