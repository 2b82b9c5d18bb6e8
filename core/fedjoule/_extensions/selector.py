"""The contract of a device selector."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np

from fedjoule._model.history import RoundRecord
from fedjoule._model.scenario import Scenario


class Selector(ABC):
    """Chooses the devices for each round. It combines with any policy.

    Subclass it, write `select`, and register the class in the entry-point group
    `fedjoule.selectors`. Options under `[selection]` in a scenario file reach `__init__` as
    keyword arguments. One instance serves a whole run.

    Change state only in `observe`, and draw only from the `random` that is passed in. A resumed
    run then makes the same choices.
    """

    @abstractmethod
    def select(self, scenario: Scenario, random: np.random.Generator) -> Iterable[str]:
        """The ids for the next round, from `scenario`: what is left of the run, on the devices
        that are available, with their latest estimates and budgets. Draw from `random`."""

    def observe(self, record: RoundRecord) -> None:  # noqa: B027
        """Learn from the `record` of a finished round."""
