"""One short training run, as it is asked for and as it turned out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias


class Order(NamedTuple):
    """The app is told to run `rounds`, and is stopped early once its accuracy is `enough`."""

    local_steps: int
    rounds: int
    seed: int
    enough: float | None = None


@dataclass(frozen=True)
class Trial:
    order: Order
    rounds_trained: int
    # By round, from 1. An app need not evaluate after every round.
    accuracies: dict[int, float]
    failure: str | None = None

    @property
    def best_accuracy(self) -> float | None:
        return max(self.accuracies.values(), default=None)

    def first_round_at(self, accuracy: float) -> int | None:
        return min((m for m, found in self.accuracies.items() if found >= accuracy), default=None)


Trainer: TypeAlias = Callable[[Order], Trial]
