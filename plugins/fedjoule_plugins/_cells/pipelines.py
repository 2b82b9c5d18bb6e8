"""Pipelined TDMA for any scenario: each cell has a pipeline of its own."""

from dataclasses import replace

from fedjoule import Plan, Scenario
from fedjoule._model import sharing
from fedjoule_plugins._cells import methods
from fedjoule_plugins._cells.one_by_one import OneByOne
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
    whole = WholeRound(scenario)
    cells = OneByOne(radio, pipelined.solve) if (radio := whole.radio()) else None
    plans = [whole.plan("tdma", cells, _shortest_pipeline_seconds(whole), gap=_GAP)]
    # Where pipelining gains nothing, the search's tolerance must not make it the worse of the two.
    if whole.shortest_seconds("tdma") <= scenario.period_seconds:
        plans.append(methods.solve(scenario, "tdma"))
    return replace(min(plans, key=lambda plan: plan.objective_joules), lower_bound_joules=None)


def _shortest_pipeline_seconds(whole: WholeRound) -> float:
    if not (radio := whole.radio()):
        return whole.shortest_seconds("tdma")
    flat_out = Plan.build(radio, order=radio.min_compute_seconds.argsort(), pipelined=True)
    ends = sharing(radio.devices).max(flat_out.upload_start_seconds + flat_out.upload_seconds)
    return whole.shortest_seconds("tdma", float((ends + whole.taken_seconds).max()))
