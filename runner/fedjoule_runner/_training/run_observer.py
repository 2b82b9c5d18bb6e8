"""What a run takes from the strategy: its rounds, its evaluations and its model."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, RecordDict

from fedjoule._inputs import MAX_ROUNDS
from fedjoule._model import AppKeys
from fedjoule_compat._app import encode_content
from fedjoule_compat._server_app import StopTraining, StrategyObserver
from fedjoule_compat._updates import judge_replies, non_finite_arrays
from fedjoule_proto._wire import SECRET_SEED
from fedjoule_runner._training.grid import OrchestratedGrid
from fedjoule_runner._training.packing import distinct_payloads
from fedjoule_runner._training.target import Target

_ROUNDS_NAMED = 5


class RunObserver(StrategyObserver):
    def __init__(self, grid: OrchestratedGrid) -> None:
        self.model: ArrayRecord | None = None
        # Is given each new model, with its round.
        self.keep: Callable[[ArrayRecord, int], None] = lambda *_: None
        self._session, self._grid, self._scenario = grid.session, grid, grid.scenario
        self._target = Target(self._scenario)
        # A loop of the app's own may use no strategy.
        grid.before_training = self.on_round
        self._metric_names: set[str] = set()
        self._has_accuracy = self._adds_noise = False
        self._wasted_rounds: list[int] = []
        self._sent_after_round = 0
        self._masks: set[str] = set()
        self._dropped: dict[str, None] = {}
        self._divergence: str | None = None
        # The latest round's figures, from the devices (False) and from the server (True).
        self._evaluated_round = -1
        self._figures: dict[bool, tuple[float | None, float | None]] = {}

    def on_start(self, rounds: int | None, *, adds_noise: bool) -> None:
        self._adds_noise |= adds_noise
        if isinstance(rounds, Integral) and rounds > 0:
            self._grid.rounds_expected = min(self._grid.rounds + int(rounds), MAX_ROUNDS)

    def on_averaging(self, types: set[str]) -> None:
        self._grid.averaged_types = types

    def find_harmful(self, updates: dict[int, RecordDict]) -> Iterable[int]:
        contents = [self._grid.last_sent.get(node, RecordDict()) for node in updates]
        payloads, indices = distinct_payloads(contents)
        sent = {node: payloads[index] for node, index in zip(updates, indices, strict=True)}
        replies = ((node, encode_content(content)) for node, content in updates.items())
        _, faults = judge_replies(replies, sent, is_training=True)
        for node, why in faults.items():
            device = self._grid.device_of(node) if node in self._grid.last_sent else node
            self._dropped[f"device {device!r} gave no update: its reply was dropped: {why}"] = None
        return faults

    @property
    def rounds(self) -> int:
        return self._grid.rounds

    @property
    def reached_target(self) -> bool:
        return self._target.is_reached

    @property
    def was_stopped(self) -> bool:
        return self._grid.is_stopped

    def on_round(self) -> None:
        """Only now are all of the last round's evaluations in."""
        self._grid.guarded(self.check_target)
        if self._target.is_reached or self._grid.is_stopped:
            raise StopTraining
        self._sent_after_round = self._grid.rounds

    def check_target(self) -> None:
        if self._grid.rounds:
            self._target.require_accuracy(self._has_accuracy, self._metric_names)

    def on_nodes_needed(self, count: int) -> None:
        self._grid.require_nodes(count)

    def on_aggregate(self, *, is_empty: bool) -> None:
        if is_empty:
            self._wasted_rounds.append(self._grid.rounds)

    def on_evaluation(self, metrics: Mapping[str, Any], *, is_central: bool) -> None:
        numbers = {key: n for key, v in metrics.items() if (n := _number(v)) is not None}
        self._metric_names |= numbers.keys()
        key = self._scenario.app.accuracy_key
        if key not in numbers and key == AppKeys.accuracy_key:
            key = _obvious_key(numbers, {"acc", "accuracy"})
        self._has_accuracy |= key in numbers
        if self._evaluated_round != self._grid.rounds:
            self._evaluated_round, self._figures = self._grid.rounds, {}
        loss_key = "loss" if "loss" in numbers else _obvious_key(numbers, {"loss"})
        self._figures[is_central] = numbers.get(key), numbers.get(loss_key)
        # The server's own evaluation comes first, since it is of one data set in every round.
        ranked = (self._figures[side] for side in sorted(self._figures, reverse=True))
        accuracy, loss = (
            next((value for value in values if value is not None), None)
            for values in zip(*ranked, strict=True)
        )
        self._target.observe(self._grid.rounds, accuracy)
        if accuracy is None and self._divergence:
            accuracy = math.nan
        self._session.record_evaluation(self._grid.rounds, accuracy, loss)

    def on_model(self, arrays: ArrayRecord) -> None:
        if arrays is self.model:
            return
        self.model, round = arrays, self._grid.rounds
        self.keep(arrays, round)
        names = non_finite_arrays(RecordDict({"model": arrays}))
        if not names:
            self._divergence = None
        elif self._divergence is None and (names := self._not_masks(arrays, names)):
            self._divergence = (
                f"since round {round}, its array {names[0][:100]!r} has NaN or infinity"
            )
        self._grid.last_sent = {}
        if self._divergence and self._evaluated_round != round:
            self._session.record_evaluation(round, math.nan, None)

    def keep_last_sent(self) -> None:
        """Of an app with no Flower strategy, all that is known is the model that it sent last."""
        sent = [list(content.array_records.values()) for content in self._grid.last_sent.values()]
        if self.model is None and self._sent_after_round and sent and len(sent[-1]) == 1:
            self.keep(sent[-1][0], self._sent_after_round)
            if self._grid.is_stopped:
                self.model = sent[-1][0]

    def _not_masks(self, arrays: ArrayRecord, names: list[str]) -> list[str]:
        """A model may have held -inf from the start."""
        sent = next(iter(self._grid.last_sent.values()), RecordDict())
        self._masks.update(non_finite_arrays(sent))
        return [n for n in names if n not in self._masks or np.isnan(arrays[n].numpy()).any()]

    def warnings(self) -> list[str]:
        key, found = self._scenario.app.accuracy_key, [*self._dropped, *self._target.warnings()]
        if self._divergence:
            found.append(f"the model is not finite: {self._divergence}")
        if self._metric_names and not self._has_accuracy:
            found.append(
                f"the app's evaluations have no {key!r}. Set accuracy_key under [app] in the "
                f"scenario to one of: {', '.join(sorted(self._metric_names))}"
            )
        if wasted := self._wasted_rounds:
            more = f" and {len(wasted) - _ROUNDS_NAMED} more" * (len(wasted) > _ROUNDS_NAMED)
            found.append(
                f"the strategy made no model of the updates of round{'s' * (len(wasted) > 1)} "
                f"{', '.join(map(str, wasted[:_ROUNDS_NAMED]))}{more}. Flower's privacy wrappers "
                "skip a round in which any device fails"
            )
        if self._adds_noise and self._session.started.settings.seed < SECRET_SEED:
            found.append(
                "the strategy's privacy noise follows from the seed, so whoever guesses that can "
                "take it off the model. For privacy, give --seed a secret number of 18 digits"
            )
        if not self.model and self._grid.rounds:
            found.append("no model was saved, since no Flower strategy of the app returned one")
        return found


def _number(value: Any) -> float | None:
    """Flower's older API lets NumPy's and PyTorch's scalars through."""
    return float(value) if isinstance(value, Real) or getattr(value, "shape", None) == () else None


def _obvious_key(keys: Collection[str], words: set[str]) -> str:
    """The only key with one of these words in it, such as eval_acc or testAccuracy, or else ""."""

    def words_of(key: str) -> set[str]:
        return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", key)}

    named = [key for key in keys if words & words_of(key)]
    held_out = [key for key in named if not {"train", "training"} & words_of(key)]
    return candidates[0] if len(candidates := held_out or named) == 1 else ""
