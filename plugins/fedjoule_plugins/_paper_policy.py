"""What the eight policies of Mo and Xu share: an access scheme, and a choice of solver."""

from functools import cache
from importlib import import_module
from typing import ClassVar, cast

from fedjoule import InputError, Plan, Policy, Scenario
from fedjoule._model import shortest_tdma_run_seconds, shortest_upload_seconds
from fedjoule._plans import raised_to_floor
from fedjoule._types import Access

_imported = cache(import_module)
_CELLS = "fedjoule_plugins._cells.methods"
_SOLVERS = ("fast", "conic", "ellipsoid")
_FAST_METHODS = {
    (False, False): "solve_joint",
    (True, False): "solve_comm_only",
    (False, True): "solve_comp_only",
    (True, True): "solve_min_delay",
}


class PaperPolicy(Policy):
    """All devices train, then all upload. Either control may be held at its maximum."""

    access: ClassVar[Access]
    fixed_cpu: ClassVar[bool] = False
    fixed_power: ClassVar[bool] = False
    _times_each_cell = True

    def __init__(self, solver: str = "fast") -> None:
        if solver not in _SOLVERS:
            raise InputError(f"unknown solver {solver!r}; choose from: {', '.join(_SOLVERS)}")
        self.solver = solver

    def plan(self, scenario: Scenario) -> Plan:
        # Imported here, so that a plan pays only for the method that it uses.
        if not scenario.is_one_cell:
            plan = _imported(_CELLS).solve(
                scenario,
                self.access,
                fixed_cpu=self.fixed_cpu,
                fixed_power=self.fixed_power,
                reference=None if self.solver == "fast" else self._by_reference,
            )
        elif self.solver == "fast":
            module = _imported(f"fedjoule_plugins._solvers.{self.access}")
            plan = getattr(module, _FAST_METHODS[self.fixed_cpu, self.fixed_power])(scenario)
        else:
            plan = self._by_reference(scenario)
        # The reference solvers know only the paper's problem, which has no least power.
        return raised_to_floor(cast(Plan, plan))

    def _by_reference(self, scenario: Scenario) -> Plan:
        plan: Plan = import_module(f"fedjoule_plugins._solvers.reference.{self.solver}").solve(
            scenario, self.access, fixed_cpu=self.fixed_cpu, fixed_power=self.fixed_power
        )
        return plan

    def min_duration_seconds(self, scenario: Scenario) -> float:
        if not scenario.is_one_cell:
            return float(_imported(_CELLS).shortest_run_seconds(scenario, self.access))
        if self.access == "tdma":
            return shortest_tdma_run_seconds(scenario)
        training_seconds = float(scenario.min_compute_seconds.max())
        return scenario.rounds * (training_seconds + shortest_upload_seconds(scenario))
