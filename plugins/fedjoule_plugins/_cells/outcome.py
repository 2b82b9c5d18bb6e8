"""What a method for cells offers, and what it answers."""

from typing import NamedTuple, Protocol

from fedjoule._types import Floats


class Outcome(NamedTuple):
    """The best round of some cells, each within its own seconds. Joules are above idle.

    Given d more seconds, a cell saves at most d times its `price_watts`, counted from
    `bound_joules`. `decisions` are arguments of `Plan.build`, with a value for each device.
    """

    joules: float
    bound_joules: float
    price_watts: Floats
    decisions: dict[str, Floats]


class Cells(Protocol):
    """Made from a scenario without transfers, whose devices stand cell by cell."""

    def solve(self, seconds: Floats) -> Outcome:
        """No cell has less time than it needs, but for rounding."""
