"""One round of all cells and wired devices.

Given the round's length, each is planned apart. More time never costs energy above idle, so the
round takes the whole period, unless time has a price. Its length is then searched: the cost is
convex in it, and the cells' prices together are its slope.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from fedjoule import Plan, Scenario
from fedjoule._model import (
    numbers_of,
    remembered,
    require_feasible,
    sharing,
    shortest_uploads_by_group,
)
from fedjoule._plans import bare_scenario, transfer_seconds_by_group
from fedjoule._types import Access, Floats, Indices
from fedjoule_plugins._cells.fixed_uploads import FixedUploads
from fedjoule_plugins._cells.outcome import Cells, Outcome
from fedjoule_plugins._solvers.device_cost import charged_idle_watts
from fedjoule_plugins._solvers.noma_search import Span, Trial, minimise

_GAP = 1e-10


@remembered
def _flat_out_by_group(scenario: Scenario) -> tuple[Floats, Floats]:
    """The longest training in each group, and its uploads in turn."""
    groups = sharing(scenario.devices)
    return groups.max(scenario.min_compute_seconds), groups.sum(scenario.min_upload_seconds)


class WholeRound:
    """Each cell's training and uploads follow its own downloads, and allow for its coding."""

    def __init__(self, scenario: Scenario, taken_seconds: Floats | None = None) -> None:
        """For a scenario without transfers, `taken_seconds` may stand for them, in each group."""
        self._scenario, self._groups = scenario, sharing(scenario.devices)
        compression = scenario.compression or "none"
        self._bare = bare_scenario(scenario, compression)[0]
        self._taken_seconds = (
            np.zeros(self._groups.count) if taken_seconds is None else taken_seconds
        )
        if self._bare is not scenario:
            self._taken_seconds = transfer_seconds_by_group(scenario, compression)
        self._cell_count = len(self._groups.cell_numbers)
        self._radio_count = int(self._groups.segments.sizes[: self._cell_count].sum())

    @property
    def taken_seconds(self) -> Floats:
        """What transfers take of each cell's round."""
        return self._taken_seconds[: self._cell_count]

    def radio(self) -> Scenario | None:
        """The devices with radios, cell by cell, without transfers."""
        return self._part(slice(self._radio_count))

    def shortest_uploads(self, access: Access) -> Floats:
        """How long each cell's uploads take at the least, and then each wired device's."""
        if access == "noma":
            return shortest_uploads_by_group(self._bare)
        return _flat_out_by_group(self._bare)[1]

    def shortest_seconds(self, access: Access, in_cells: float | None = None) -> float:
        """`in_cells` replaces what the cells need when all train first, and then upload."""
        seconds = _flat_out_by_group(self._bare)[0] + self.shortest_uploads(access)
        seconds += self._taken_seconds
        if in_cells is not None:
            seconds[: self._cell_count] = in_cells
        return float(seconds.max())

    def plan(
        self,
        access: Access,
        cells: Cells | None,
        shortest_seconds: float,
        *,
        fixed_cpu: bool = False,
        own_price_watts: float = 0.0,
        gap: float = _GAP,
    ) -> Plan:
        """The least objective + `own_price_watts` × duration. `cells` is made from `radio`."""
        scenario, count = self._scenario, self._cell_count
        require_feasible(scenario, scenario.rounds * shortest_seconds)
        parts = [(cells, self._taken_seconds[:count])] if cells else []
        if wired := self._part(slice(self._radio_count, None)):
            wires = FixedUploads(wired, "tdma", wired.min_upload_seconds, fixed_cpu=fixed_cpu)
            parts.append((wires, self._taken_seconds[count:]))
        idle_watts = charged_idle_watts(scenario)
        time_watts, tried = idle_watts + own_price_watts, []
        best: tuple[float, list[Outcome]] = np.inf, []

        def evaluate(seconds: float) -> Trial:
            nonlocal best
            outcomes = [part.solve(seconds - taken) for part, taken in parts]
            joules = sum(each.joules for each in outcomes) + time_watts * seconds
            best = min((joules, outcomes), best, key=lambda each: each[0])
            bound = sum(each.bound_joules for each in outcomes) + time_watts * seconds
            tried.append(sum(float(each.price_watts.sum()) for each in outcomes))
            return Trial(seconds, bound, tried[-1], time_watts)

        longest = max(scenario.period_seconds, shortest_seconds)
        if time_watts:
            span = Span(shortest_seconds, longest, 4 * longest)
            bound_joules = minimise(evaluate, span, longest, gap).lower_bound_joules
        else:
            bound_joules = evaluate(longest).joules
        plan = Plan.build(scenario, access, **self._decisions(best[1], access, fixed_cpu))
        if own_price_watts:
            return plan
        prices = np.concatenate([each.price_watts for each in best[1]])
        return replace(
            plan,
            # As in one cell, a round with transfers has no bound.
            lower_bound_joules=scenario.rounds * bound_joules if self._bare is scenario else None,
            time_price_watts=max(tried[0] - idle_watts, 0.0),
            cell_price_watts=prices[self._groups.group],
        )

    def _part(self, places: slice) -> Scenario | None:
        """The devices at these places, if all stood group by group."""
        devices = self._bare.devices
        rows: Indices = np.arange(len(devices))[self._groups.rows][places]
        if len(rows) == len(devices) and isinstance(self._groups.rows, slice):
            return self._bare
        return replace(self._bare, devices=numbers_of(devices, rows)) if len(rows) else None

    def _decisions(
        self, outcomes: list[Outcome], access: Access, fixed_cpu: bool
    ) -> dict[str, Any]:
        decisions: dict[str, Any] = {}
        for name, column in outcomes[0].decisions.items():
            if len(outcomes) > 1:
                wired = outcomes[1].decisions.get(name, np.zeros(len(outcomes[1].price_watts)))
                column = np.append(column, wired)
            decisions[name] = np.empty(len(column))
            decisions[name][self._groups.rows] = column
            # So that the plan need not copy it.
            decisions[name].flags.writeable = False
        if fixed_cpu:
            del decisions["compute_seconds"]
        if (starts := decisions.pop("order", None)) is not None and access == "tdma":
            decisions |= {"order": starts.argsort(kind="stable"), "pipelined": True}
        return decisions
