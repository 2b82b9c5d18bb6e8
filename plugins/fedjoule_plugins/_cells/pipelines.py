"""Pipelined TDMA for any scenario: each cell has a pipeline of its own."""

from dataclasses import replace

from fedjoule import Plan, Scenario
from fedjoule._model import sharing
from fedjoule._types import Floats
from fedjoule_plugins._cells.one_by_one import OneByOne
from fedjoule_plugins._cells.tdma import TdmaCells
from fedjoule_plugins._cells.whole_round import WholeRound
from fedjoule_plugins._solvers import pipelined

# The order of a pipeline is a heuristic, so the round's length need not be exact either.
_GAP = 1e-3


def shortest_run_seconds(scenario: Scenario) -> float:
    if scenario.is_one_cell:
        return pipelined.shortest_run_seconds(scenario)
    return scenario.rounds * _shortest_pipeline_seconds(WholeRound(scenario))


def solve(scenario: Scenario) -> Plan:
    if scenario.is_one_cell:
        return pipelined.solve(scenario)
    return _solve(WholeRound(scenario), scenario.period_seconds)


def solve_after(scenario: Scenario, flat_out_seconds: Floats) -> Plan:
    """For a scenario that leaves out transfers, with which each device's cell takes this long."""
    taken_seconds = sharing(scenario.devices).max(flat_out_seconds) - _flat_out_ends(scenario)
    return _solve(WholeRound(scenario, taken_seconds), scenario.period_seconds)


def _solve(whole: WholeRound, period_seconds: float) -> Plan:
    cells = OneByOne(radio, pipelined.solve) if (radio := whole.radio()) else None
    plans = [whole.plan("tdma", cells, _shortest_pipeline_seconds(whole), gap=_GAP)]
    # Where pipelining gains nothing, the search's tolerance must not make it the worse of the two.
    if radio and (seconds := whole.shortest_seconds("tdma")) <= period_seconds:
        plans.append(whole.plan("tdma", TdmaCells(radio, fixed_cpu=False), seconds))
    return replace(min(plans, key=lambda plan: plan.objective_joules), lower_bound_joules=None)


def _shortest_pipeline_seconds(whole: WholeRound) -> float:
    if not (radio := whole.radio()):
        return whole.shortest_seconds("tdma")
    seconds = _flat_out_ends(radio) + whole.taken_seconds
    return whole.shortest_seconds("tdma", float(seconds.max()))


def _flat_out_ends(scenario: Scenario) -> Floats:
    """When each group is done, if its devices upload as they finish."""
    plan = Plan.build(scenario, order=scenario.min_compute_seconds.argsort(), pipelined=True)
    return sharing(scenario.devices).max(plan.upload_start_seconds + plan.upload_seconds)
