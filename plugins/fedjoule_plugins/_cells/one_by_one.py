"""Cells that are planned in turn, by a method that knows one cell only."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fedjoule import Plan, Scenario
from fedjoule._types import Floats
from fedjoule_plugins._cells.outcome import Outcome

# Added to a round for which a method gives no price, to read one from the energy that it saves.
_PROBE = 1e-4


class OneByOne:
    def __init__(self, scenario: Scenario, solve: Callable[[Scenario], Plan]) -> None:
        self._cells, self._solve = [cell.scenario for cell in scenario.by_cell()], solve

    def solve(self, seconds: Floats) -> Outcome:
        plans = list(map(self._plan, self._cells, seconds.tolist()))
        columns = (
            (p.compute_seconds.sum(axis=1), p.power_watts, p.upload_seconds, p.upload_start_seconds)
            for p in plans
        )
        names = ("compute_seconds", "power_watts", "upload_seconds", "order")
        return Outcome(
            sum(plan.objective_joules for plan in plans),
            sum(plan.lower_bound_joules or plan.objective_joules for plan in plans),
            np.array([self._price_watts(plan) for plan in plans]),
            dict(zip(names, map(np.concatenate, zip(*columns, strict=True)), strict=True)),
        )

    def _plan(self, cell: Scenario, seconds: float) -> Plan:
        return self._solve(
            replace(cell, rounds=1, deadline_seconds=seconds, objective="above-idle")
        )

    def _price_watts(self, plan: Plan) -> float:
        if plan.time_price_watts is not None:
            return plan.time_price_watts
        seconds = plan.scenario.deadline_seconds
        longer = self._plan(plan.scenario, seconds * (1 + _PROBE))
        return max(plan.objective_joules - longer.objective_joules, 0.0) / (seconds * _PROBE)
