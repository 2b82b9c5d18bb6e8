"""Given each device's steps and bits, choose clocks, powers and slots."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fedjoule import Plan, Scenario
from fedjoule._plans import without_downloads
from fedjoule._types import Floats
from fedjoule_plugins._balanced.rounds import RoundModel
from fedjoule_plugins._cells import pipelines

_BISECTIONS = 30
# With less to spare than this share of a round, there is nothing to trade.
_LEAST_SLACK = 1e-6


class _Times(NamedTuple):
    training_seconds: Floats
    upload_seconds: Floats

    def towards(self, other: "_Times", share: Floats) -> "_Times":
        return _Times(
            *(ours + share * (theirs - ours) for ours, theirs in zip(self, other, strict=True))
        )


def schedule(scenario: Scenario, model: RoundModel, steps: Floats, **decisions: Any) -> Plan:
    """`steps` must fit the period flat out. `decisions` go to `Plan.build`."""
    times = _Times(steps * model.step_seconds, model.upload_seconds * (steps > 0))
    spare_seconds, price_watts = scenario.period_seconds - model.seconds(steps), None
    cell_watts = None
    # Other cells may have time to spare where the slowest has none.
    if spare_seconds > _LEAST_SLACK * scenario.period_seconds or not scenario.is_one_cell:
        cheapest, price_watts, cell_watts = _cheapest_times(scenario, model, steps, spare_seconds)
        times = _as_far_as_fits(model, times, cheapest, scenario.period_seconds)
    decisions |= {
        "local_steps": steps,
        "upload_seconds": times.upload_seconds,
        "download_order": model.download_order,
    }
    draft = Plan.build(scenario, compute_seconds=times.training_seconds, **decisions)
    order = np.argsort(draft.ready_seconds, kind="stable")
    start = Plan.build(
        scenario, compute_seconds=times.training_seconds, order=order, pipelined=True, **decisions
    ).upload_start_seconds
    # A device that would wait for its slot trains more slowly, where that is cheaper.
    busy_seconds = draft.download_start_seconds + draft.download_seconds + draft.coding_seconds
    plan = Plan.build(
        scenario,
        compute_seconds=np.maximum(start - busy_seconds, times.training_seconds),
        upload_start_seconds=start,
        time_price_watts=price_watts,
        **decisions,
    )
    return plan if cell_watts is None else replace(plan, cell_price_watts=cell_watts)


def _cheapest_times(
    scenario: Scenario, model: RoundModel, steps: Floats, spare_seconds: float
) -> tuple[_Times, float | None, Floats | None]:
    """Solve a round that has no downloads, but as much time to spare as the real one.

    Returns its times, its price of time, and that in each device's cell.
    """
    rows, devices = np.flatnonzero(steps), scenario.devices
    trainers = devices.with_columns(
        samples=devices.samples * steps, update_bits=model.upload_seconds / model.seconds_per_bit
    ).take(rows)
    if scenario.objective == "total":
        # Those that sit out idle for as long as the round lasts. A cubic device's idle power is
        # no part of its CPU's cost, whereas a table's powers include it.
        extra_watts = (model.idle_watts - trainers.idle_power_watts.sum()) / len(rows)
        trainers = trainers.with_columns(
            idle_power_watts=trainers.idle_power_watts + extra_watts,
            operating_points=trainers.operating_points + np.array([0.0, extra_watts, 0.0]),
        )
    bare = replace(
        without_downloads(scenario),
        devices=trainers,
        rounds=1,
        local_steps=1,
        compression="none",
        history=(),
    )
    if scenario.is_one_cell:
        seconds = pipelines.shortest_run_seconds(bare) + spare_seconds
        plan = pipelines.solve(replace(bare, deadline_seconds=seconds))
    else:
        flat_out_seconds = model.cell_seconds(steps * model.step_seconds, model.upload_seconds)
        bare = replace(bare, deadline_seconds=scenario.period_seconds)
        plan = pipelines.solve_after(bare, flat_out_seconds[rows])
    times = _Times(*np.zeros((2, len(steps))))
    times.training_seconds[rows] = plan.compute_seconds.sum(axis=1)
    times.upload_seconds[rows] = plan.upload_seconds
    if plan.cell_price_watts is None:
        return times, plan.time_price_watts, None
    cell_watts = np.zeros(len(steps))
    cell_watts[rows] = plan.cell_price_watts
    return times, plan.time_price_watts, cell_watts


def _as_far_as_fits(model: RoundModel, fastest: _Times, cheapest: _Times, seconds: float) -> _Times:
    """Downloads stagger the devices, so the bare round's times may take a little too long."""
    is_in_time = model.cell_seconds(*cheapest) <= seconds * (1 + 1e-9)
    if is_in_time.all():
        return cheapest
    fits: Floats = is_in_time.astype(np.float64)
    overruns: Floats = np.ones(len(is_in_time))
    for _ in range(_BISECTIONS):
        middle: Floats = (fits + overruns) * 0.5
        is_in_time = model.cell_seconds(*fastest.towards(cheapest, middle)) <= seconds
        fits, overruns = np.where(is_in_time, middle, fits), np.where(is_in_time, overruns, middle)
    return fastest.towards(cheapest, fits)
