"""The plans and shortest runs of the exact policies, for a scenario that is not one cell.

That for FDMA needs SciPy, and is imported on use, so that the others never pay for it.
"""

from collections.abc import Callable
from dataclasses import replace

from fedjoule import Plan, Scenario
from fedjoule._model import require_feasible
from fedjoule._types import Access
from fedjoule_plugins._cells.fixed_uploads import FixedUploads
from fedjoule_plugins._cells.noma import NomaCells
from fedjoule_plugins._cells.one_by_one import OneByOne
from fedjoule_plugins._cells.outcome import Cells
from fedjoule_plugins._cells.tdma import TdmaCells
from fedjoule_plugins._cells.whole_round import WholeRound

# The reference solvers are no more exact than this.
_REFERENCE_GAP = 1e-7


def shortest_run_seconds(scenario: Scenario, access: Access) -> float:
    return scenario.rounds * _shortest_round_seconds(WholeRound(scenario), access)


def solve(
    scenario: Scenario,
    access: Access,
    *,
    fixed_cpu: bool = False,
    fixed_power: bool = False,
    own_price_watts: float = 0.0,
    reference: Callable[[Scenario], Plan] | None = None,
) -> Plan:
    """`reference` plans one cell, in place of the fast methods."""
    whole = WholeRound(scenario)
    shortest_seconds = _shortest_round_seconds(whole, access)
    if fixed_cpu and fixed_power:
        require_feasible(scenario, scenario.rounds * shortest_seconds)
        return Plan.build(scenario, access)
    radio, cells = whole.radio(), None
    if radio and reference:
        plan = whole.plan(
            access,
            OneByOne(radio, reference),
            shortest_seconds,
            fixed_cpu=fixed_cpu,
            gap=_REFERENCE_GAP,
        )
    else:
        if radio:
            cells = _cells(whole, radio, access, fixed_cpu, fixed_power)
        plan = whole.plan(
            access, cells, shortest_seconds, fixed_cpu=fixed_cpu, own_price_watts=own_price_watts
        )
    return replace(plan, lower_bound_joules=None) if fixed_cpu or fixed_power else plan


def _cells(
    whole: WholeRound, radio: Scenario, access: Access, fixed_cpu: bool, fixed_power: bool
) -> Cells:
    if access == "fdma":
        from fedjoule_plugins._cells.fdma import FdmaCells

        return FdmaCells(radio)
    if access == "tdma" and not fixed_power:
        return TdmaCells(radio, fixed_cpu=fixed_cpu)
    upload_seconds = whole.shortest_uploads(access)[: len(whole.taken_seconds)]
    if fixed_power:
        return FixedUploads(radio, access, upload_seconds, fixed_cpu=fixed_cpu)
    return NomaCells(radio, upload_seconds, fixed_cpu=fixed_cpu)


def _shortest_round_seconds(whole: WholeRound, access: Access) -> float:
    if access != "fdma" or not (radio := whole.radio()):
        return whole.shortest_seconds(access)
    from fedjoule_plugins._cells.fdma import shortest_round_seconds

    return whole.shortest_seconds(access, shortest_round_seconds(radio, whole.taken_seconds))
