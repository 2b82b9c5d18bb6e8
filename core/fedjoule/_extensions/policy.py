"""The contract of an allocation policy."""

from abc import ABC, abstractmethod
from typing import ClassVar

from fedjoule._model.scenario import Scenario
from fedjoule._plans.plan import Plan
from fedjoule._types import Access, Compression


class Policy(ABC):
    """Turns a scenario into a plan.

    Subclass it, write `plan` and a docstring whose first line is the summary, and register the
    class in the entry-point group `fedjoule.policies`. Options under `[policies.<name>]` in a
    scenario file reach `__init__` as keyword arguments.

    A policy need not know of downloads or compression. It is given the coded sizes as the devices'
    `update_bits`, and a deadline without the time of downloads and coding, and its round is moved
    to follow them. One that sets `plans_transfers` is given the scenario as it is.
    """

    access: ClassVar[Access | None] = None
    plans_transfers: ClassVar[bool] = False
    # One deadline cannot say what each cell's own downloads leave it, so these allow for them.
    _times_each_cell: ClassVar[bool] = False
    # For a scenario that names none.
    _usual_compression: ClassVar[Compression] = "none"

    @abstractmethod
    def plan(self, scenario: Scenario) -> Plan:
        """Decide one round of `scenario`. Raise `InfeasibleError` if its deadline cannot be met."""

    def min_duration_seconds(self, scenario: Scenario) -> float | None:
        """The shortest run of `scenario` that this policy can plan, or None if it does not know."""
        return None
