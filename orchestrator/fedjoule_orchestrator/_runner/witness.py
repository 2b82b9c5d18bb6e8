"""What a run takes from the strategy: a check of its rounds, its evaluations and its model."""

from collections.abc import Mapping
from typing import Any

from flwr.app import ArrayRecord

from fedjoule import InputError, Scenario
from fedjoule_orchestrator._runner.grid import OrchestratedGrid
from fedjoule_orchestrator._runner.session import RunSession

_LOSS_KEYS = ("loss", "eval_loss", "eval-loss", "test_loss")


class RunWitness:
    def __init__(self, session: RunSession, grid: OrchestratedGrid, scenario: Scenario) -> None:
        self.model: ArrayRecord | None = None
        self._session, self._grid, self._scenario = session, grid, scenario
        self._metric_names: set[str] = set()

    def on_start(self, rounds: int) -> None:
        wanted = self._scenario.rounds - self._grid.rounds
        # An app may start its strategy anew for each round. The orchestrator counts those.
        if rounds not in (wanted, 1):
            raise InputError(
                f"the app runs {rounds} rounds, but the scenario has {self._scenario.rounds}. Have "
                f"it read the run-config key {self._scenario.app.rounds_key!r}, or name the key "
                "that it reads as rounds_key under [app] in the scenario."
            )

    def on_nodes_needed(self, count: int) -> None:
        self._grid.require_nodes(count)

    def on_evaluation(self, metrics: Mapping[str, Any]) -> None:
        numbers = {key: float(v) for key, v in metrics.items() if isinstance(v, int | float)}
        self._metric_names |= numbers.keys()
        loss = next((numbers[key] for key in _LOSS_KEYS if key in numbers), None)
        accuracy = numbers.get(self._scenario.app.accuracy_key)
        self._session.record_evaluation(self._grid.rounds, accuracy, loss)

    def on_model(self, arrays: ArrayRecord) -> None:
        self.model = arrays

    def warnings(self) -> list[str]:
        key, found = self._scenario.app.accuracy_key, []
        if self._metric_names and key not in self._metric_names:
            found.append(
                f"the app's evaluations have no {key!r}. Set accuracy_key under [app] in the "
                f"scenario to one of: {', '.join(sorted(self._metric_names))}"
            )
        if not self.model:
            found.append("no model was saved, since no Flower strategy of the app returned one")
        return found
