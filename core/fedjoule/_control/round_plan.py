"""A round's plan, and each device's part in it."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fedjoule._control.orders import AT_LIMIT, Assignment, ComputeStep
from fedjoule._fleet.devices import COLUMNS, Device, Fleet, link_fields, names_knobs, names_no_cell
from fedjoule._model.cpu import fastest_frequency_hertz, highest_frequency_hertz, speed_at
from fedjoule._model.radio import receiving_watts
from fedjoule._plans.plan import Plan, step_of, whole_if_so, workload
from fedjoule._plans.workload import reference_steps
from fedjoule._types import Floats, Indices

_MOST_TRIAL_DELAY_IN_ROUNDS = 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class RoundPlan:
    """The decisions for one round. `assignments` follow `plan.scenario.devices`.

    They include the devices that sit out, whose `local_steps` are 0.
    """

    round: int
    plan: Plan
    assignments: list[Assignment]
    # Time held back from the policy, against surprises.
    reserve_seconds: float
    # The time left, less the overhead to come and the shortest way to finish.
    slack_seconds: float
    # The round goes flat out for that reason. Never in the open loop, which keeps its plan.
    deadline_lost: bool

    @cached_property
    def rows_by_cell(self) -> dict[str | None, Indices]:
        return rows_by_cell(self.plan)

    @property
    def spare_seconds(self) -> float:
        """How long each round to go could wait, with the deadline still in reach."""
        rounds = self.plan.scenario.rounds
        return self.slack_seconds / rounds if rounds > 1 else self.reserve_seconds


def rows_by_cell(plan: Plan) -> dict[str | None, Indices]:
    """The devices that have work. Those under None are wired."""
    fleet, rows = plan.scenario.devices, np.flatnonzero(plan.local_steps)
    if names_no_cell(fleet):
        return {"": rows}
    rows = rows[np.argsort(fleet.cell_number[rows], kind="stable")]
    groups = np.split(rows, np.flatnonzero(np.diff(fleet.cell_number[rows])) + 1)
    return {fleet.cell_of(group[0]): group for group in groups}


class TimeLeft(NamedTuple):
    """For all the rounds to go: the time that they may take, and the least that they need."""

    seconds: float
    shortest_seconds: float


def assign(
    plan: Plan,
    nominal_samples: Floats,
    *,
    adapts: bool,
    time_left: TimeLeft | None = None,
    listed_tables: Collection[str] = (),
    reserve_seconds: float = 0.0,
) -> list[Assignment]:
    """Split a plan by device. The plan's own `samples` allow for each device's slowdown."""
    scenario = plan.scenario
    fleet, links = scenario.devices, scenario.links
    arrival = plan.download_start_seconds + plan.download_seconds
    start = np.maximum(plan.upload_start_seconds - arrival, 0.0)
    budget = np.full(len(fleet), np.inf) if plan.budget_bits is None else plan.budget_bits
    keeps_time = plan.stops_on_time and adapts
    # Later rounds can make up for this one, so it may take the spare time of a few.
    spare_seconds = (scenario.period_seconds - plan.round_seconds) * min(scenario.rounds, 4)
    spare_seconds = max(spare_seconds + reserve_seconds, 0.0) / len(fleet)
    columns = {
        "slowdown": fleet.samples / nominal_samples,
        "power_watts": np.minimum(plan.power_watts, fleet.max_power_watts),
        "rate_bps": plan.rate_bps,
        "bandwidth_hertz": plan.bandwidth_hertz,
        "noise_watts": links.noise_watts * plan.bandwidth_hertz / links.bandwidth_hertz,
        "upload_start_seconds": start,
        "download_start_seconds": plan.download_start_seconds,
        "download_seconds": plan.download_seconds,
        "receive_watts": receiving_watts(fleet, links),
        "sets_radio": plan.sets_radio & ~fleet.is_wired,
    }
    # A policy that names the settings itself, as a baseline does, is followed as it is.
    if time_left and adapts and plan.sets_cpu and plan.cheapest_training:
        columns["trial_seconds"] = _trial_seconds(plan, start - plan.coding_seconds, time_left)
    fields: dict[str, Sequence[Any]] = {name: column.tolist() for name, column in columns.items()}
    fields["compute_price_watts"], fields["time_price_watts"] = _prices(plan)
    rows = zip(
        _devices(fleet, nominal_samples),
        plan.local_steps.tolist(),
        _compute_steps(plan),
        (start - plan.coding_seconds).tolist(),
        (start + plan.upload_seconds + spare_seconds).tolist(),
        budget.tolist(),
        plan.config or [{}] * len(fleet),
        _for_each(links.download_rate_bps, len(fleet)),
        *fields.values(),
        strict=True,
    )
    reference, correction = _correction(plan, nominal_samples)
    return [
        Assignment(
            device=device,
            access=plan.access,
            local_steps=whole_if_so(steps),
            compute=compute,
            sets_cpu=plan.sets_cpu,
            adapts=adapts,
            has_listed_table=device.id in listed_tables,
            config=config,
            stop_seconds=stop if keeps_time and steps else None,
            upload_due_seconds=due if keeps_time and plan.compression == "auto" else None,
            reference_steps=reference,
            work_correction=correction,
            compression=plan.compression,
            budget_bits=bits if steps and bits < math.inf else None,
            download_rate_bps=down_bps if down_bps < math.inf else None,
            **dict(zip(fields, row, strict=True)),
        )
        for device, steps, compute, stop, due, bits, config, down_bps, *row in rows
    ]


def _for_each(value: Floats | float, count: int) -> list[float]:
    return value.tolist() if isinstance(value, np.ndarray) else [value] * count


def _trial_seconds(plan: Plan, due_seconds: Floats, time_left: TimeLeft) -> Floats:
    """Until its slot is due, and then for what the plan leaves of the round's share of the time.

    A plan that knows of no slower setting may give all its slack to the uploads. The round's share
    of the slack is then lent from the later rounds, of which the last has none to lend.
    """
    rounds = plan.scenario.rounds
    unused_seconds = max(time_left.seconds / rounds - plan.round_seconds, 0.0)
    slack_seconds = max(time_left.seconds - time_left.shortest_seconds, 0.0) / rounds
    load = workload(plan)
    lent = load.spread(load.job.min_compute_seconds) + slack_seconds * (1 - 1 / rounds)
    # Well short of the time after which a device counts as a straggler.
    most = due_seconds + _MOST_TRIAL_DELAY_IN_ROUNDS * plan.round_seconds
    return np.minimum(np.maximum(due_seconds + unused_seconds, lent), most)


def _compute_steps(plan: Plan) -> list[tuple[ComputeStep, ...]]:
    seconds = plan.compute_seconds.tolist()
    if names_knobs(plan.scenario.devices):
        rows = [map(ComputeStep.at, plan.settings_of(row), ts) for row, ts in enumerate(seconds)]
    else:
        pairs = zip(plan.frequency_hertz.tolist(), seconds, strict=True)
        rows = [map(ComputeStep, hertz, ts) for hertz, ts in pairs]
    return [tuple(step for step in steps if step.seconds > 0) for steps in rows]


def _correction(plan: Plan, nominal_samples: Floats) -> tuple[float, float]:
    """The steps that updates are scaled towards, and the power: 0 with nothing to correct."""
    rows = workload(plan).rows
    steps = plan.local_steps[rows]
    if steps.min() == steps.max():
        return float(steps[0]), plan.work_correction if plan.stops_on_time else 0.0
    return reference_steps(steps, nominal_samples[rows], plan.work_correction), plan.work_correction


def _prices(plan: Plan) -> tuple[Sequence[float | None], Sequence[float | None]]:
    """Each device's price of time for its CPU and for its radio.

    A device that trains late holds up all cells, so its CPU has the price of the whole round.
    Its slot's length was traded against its own cell's.

    A control that the plan holds at its limit on every device gets none, so it stays there. That
    keeps a baseline what it is, whoever wrote it.
    """
    fleet = plan.scenario.devices
    unpriced = [None] * len(fleet)
    if (price := plan.time_price_watts) is None:
        return unpriced, unpriced
    if plan.scenario.objective == "total":
        price += float(fleet.idle_power_watts.sum())
    by_cell = plan.cell_price_watts
    prices = _for_each(price if by_cell is None else by_cell, len(fleet))
    tops = np.stack([fastest_frequency_hertz(fleet), highest_frequency_hertz(fleet)])[:, :, None]
    at_top = np.asarray((np.abs(plan.frequency_hertz / tops - 1) <= 1 - AT_LIMIT).any(axis=0))
    if names_knobs(fleet):
        # Slower points may share such a frequency.
        for step in range(2):
            fastest = speed_at(fleet, plan.frequency_hertz[:, step])
            at_top[:, step] &= speed_at(fleet, *step_of(plan, step)) >= fastest
    holds_cpu = (at_top | (plan.compute_seconds == 0)).all()
    holds_radio = (plan.power_watts >= AT_LIMIT * fleet.max_power_watts)[workload(plan).rows].all()
    return unpriced if holds_cpu else [price] * len(fleet), unpriced if holds_radio else prices


def _devices(fleet: Fleet, samples: Floats) -> list[Device]:
    """As `list(fleet)` with these samples, but a column at a time, which is far quicker."""
    columns = [(samples if n == "samples" else getattr(fleet, n)).tolist() for n in COLUMNS]
    is_measured = fleet.is_measured.tolist()
    tables = [fleet.points_of(row) if has else () for row, has in enumerate(is_measured)]
    names = COLUMNS
    if not names_no_cell(fleet):
        links = [link_fields(fleet, row) for row in range(len(fleet))]
        names += tuple(links[0])
        columns += ([link[name] for link in links] for name in links[0])
    return [
        Device(id=device_id, operating_points=table, **dict(zip(names, row, strict=True)))
        for device_id, table, *row in zip(fleet.ids, tables, *columns, strict=True)
    ]
