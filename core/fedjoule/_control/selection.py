"""Load a scenario's selector, and guard the run against what it does."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from fedjoule._errors import FedjouleError, InputError
from fedjoule._extensions.discovery import PLUGIN_FAILURES, describe_failure, load_plugin
from fedjoule._extensions.selector import Selector
from fedjoule._model.history import RoundRecord
from fedjoule._model.scenario import Scenario

SELECTOR_GROUP = "fedjoule.selectors"


class Selection:
    """One run's selector. `selector` replaces the one that the scenario names."""

    def __init__(self, scenario: Scenario, seed: int, selector: Selector | None = None) -> None:
        self._name = scenario.selector if selector is None else type(selector).__name__
        self._selector = self._load(scenario) if selector is None else selector
        self._seed = int(seed)
        self.takes_all = selector is None and scenario.selector == "all"

    def choose(self, scenario: Scenario, round: int) -> list[str]:
        """The chosen ids, in the order of the scenario's devices."""
        random = np.random.default_rng([self._seed % 2**64, round])
        with self._blaming_the_selector():
            answer = self._selector.select(scenario, random)
            if answer is None or isinstance(answer, str):
                raise TypeError(f"select returned {answer!r}, not a list of ids")
            chosen = set(answer)
        if unknown := chosen.difference(scenario.devices.ids):
            raise FedjouleError(
                f"selector {self._name!r} chose {min(unknown, key=str)!r}, which is not among the "
                f"devices available in round {round}; return ids from scenario.devices.ids"
            )
        if not chosen:
            raise FedjouleError(
                f"selector {self._name!r} chose none of the {len(scenario.devices)} available "
                f"devices for round {round}; loosen its options under [selection], or add devices"
            )
        return [device_id for device_id in scenario.devices.ids if device_id in chosen]

    def observe(self, record: RoundRecord) -> None:
        with self._blaming_the_selector():
            self._selector.observe(record)

    def _load(self, scenario: Scenario) -> Selector:
        kind, options = load_plugin(SELECTOR_GROUP, self._name), scenario.selector_options
        if not issubclass(kind, Selector):
            raise FedjouleError(f"selector {self._name!r} is not a subclass of fedjoule.Selector")
        signature = inspect.signature(kind)
        try:
            signature.bind(**options)
        except TypeError as error:
            known = ", ".join(signature.parameters)
            offer = f"its options are: {known}" if known else "it takes no options"
            raise InputError(f"[selection]: selector {self._name!r} {error}; {offer}") from None
        with self._blaming_the_selector():
            try:
                return kind(**options)
            except (ValueError, TypeError) as error:
                raise InputError(f"[selection]: selector {self._name!r}: {error}") from error

    @contextmanager
    def _blaming_the_selector(self) -> Iterator[None]:
        try:
            yield
        except FedjouleError:
            raise
        except PLUGIN_FAILURES as error:
            message = f"selector {self._name!r} raised {describe_failure(error)}"
            raise FedjouleError(message) from error
