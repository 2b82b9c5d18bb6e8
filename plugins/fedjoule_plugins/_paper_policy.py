"""What the eight policies of Mo and Xu share: an access scheme, and a choice of solver."""

from functools import cache
from importlib import import_module
from typing import ClassVar, cast

from fedjoule import InputError, Plan, Policy, Scenario
from fedjoule._model import shortest_tdma_run_seconds, shortest_upload_seconds
from fedjoule._plans import raised_to_floor
from fedjoule._types import Access

_imported = cache(import_module)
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

    def __init__(self, solver: str = "fast") -> None:
        if solver not in _SOLVERS:
            raise InputError(f"unknown solver {solver!r}; choose from: {', '.join(_SOLVERS)}")
        self.solver = solver

    def plan(self, scenario: Scenario) -> Plan:
        # Imported here, so that the fast path never pays for SciPy or CVXPY.
        if self.solver == "fast":
            module = _imported(f"fedjoule_plugins._solvers.{self.access}")
            plan = getattr(module, _FAST_METHODS[self.fixed_cpu, self.fixed_power])(scenario)
        else:
            plan = import_module(f"fedjoule_plugins._solvers.reference.{self.solver}").solve(
                scenario, self.access, fixed_cpu=self.fixed_cpu, fixed_power=self.fixed_power
            )
        # The reference solvers know only the paper's problem, which has no least power.
        return raised_to_floor(cast(Plan, plan))

    def min_duration_seconds(self, scenario: Scenario) -> float:
        if self.access == "tdma":
            return shortest_tdma_run_seconds(scenario)
        training_seconds = float(scenario.min_compute_seconds.max())
        return scenario.rounds * (training_seconds + shortest_upload_seconds(scenario))
