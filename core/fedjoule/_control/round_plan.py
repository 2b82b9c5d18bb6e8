"""A round's plan, and each device's part in it."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fedjoule._control.orders import AT_LIMIT, Assignment, ComputeStep
from fedjoule._fleet.devices import COLUMNS, Device, Fleet, names_knobs
from fedjoule._model.cpu import fastest_frequency_hertz, highest_frequency_hertz, speed_at
from fedjoule._model.radio import receiving_watts
from fedjoule._plans.plan import Plan, step_of, whole_if_so, workload
from fedjoule._plans.workload import reference_steps
from fedjoule._types import Floats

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
    fleet, channel = scenario.devices, scenario.channel
    compute_price, upload_price = _prices(plan)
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
        "noise_watts": channel.noise_watts * plan.bandwidth_hertz / channel.bandwidth_hertz,
        "upload_start_seconds": start,
        "download_start_seconds": plan.download_start_seconds,
        "download_seconds": plan.download_seconds,
        "receive_watts": receiving_watts(fleet, channel),
    }
    # A policy that names the settings itself, as a baseline does, is followed as it is.
    if time_left and adapts and plan.sets_cpu and plan.cheapest_training:
        columns["trial_seconds"] = _trial_seconds(plan, start - plan.coding_seconds, time_left)
    rows = zip(
        _devices(fleet, nominal_samples),
        plan.local_steps.tolist(),
        _compute_steps(plan),
        (start - plan.coding_seconds).tolist(),
        (start + plan.upload_seconds + spare_seconds).tolist(),
        budget.tolist(),
        plan.config or [{}] * len(fleet),
        *(column.tolist() for column in columns.values()),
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
            sets_radio=plan.sets_radio,
            adapts=adapts,
            time_price_watts=upload_price,
            compute_price_watts=compute_price,
            has_listed_table=device.id in listed_tables,
            config=config,
            stop_seconds=stop if keeps_time and steps else None,
            upload_due_seconds=due if keeps_time and plan.compression == "auto" else None,
            reference_steps=reference,
            work_correction=correction,
            compression=plan.compression,
            budget_bits=bits if steps and bits < math.inf else None,
            download_rate_bps=channel.download_rate_bps if channel.plans_downloads else None,
            **dict(zip(columns, row, strict=True)),
        )
        for device, steps, compute, stop, due, bits, config, *row in rows
    ]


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


def _prices(plan: Plan) -> tuple[float | None, float | None]:
    """The price of time for CPUs and for radios.

    A control that the plan holds at its limit on every device gets none, so it stays there. That
    keeps a baseline what it is, whoever wrote it.
    """
    if plan.time_price_watts is None:
        return None, None
    fleet = plan.scenario.devices
    price = plan.time_price_watts
    if plan.scenario.objective == "total":
        price += float(fleet.idle_power_watts.sum())
    tops = np.stack([fastest_frequency_hertz(fleet), highest_frequency_hertz(fleet)])[:, :, None]
    at_top = np.asarray((np.abs(plan.frequency_hertz / tops - 1) <= 1 - AT_LIMIT).any(axis=0))
    if names_knobs(fleet):
        # Slower points may share such a frequency.
        for step in range(2):
            fastest = speed_at(fleet, plan.frequency_hertz[:, step])
            at_top[:, step] &= speed_at(fleet, *step_of(plan, step)) >= fastest
    holds_cpu = (at_top | (plan.compute_seconds == 0)).all()
    holds_radio = (plan.power_watts >= AT_LIMIT * fleet.max_power_watts)[workload(plan).rows].all()
    return None if holds_cpu else price, None if holds_radio else price


def _devices(fleet: Fleet, samples: Floats) -> list[Device]:
    """As `list(fleet)` with these samples, but a column at a time, which is far quicker."""
    columns = [(samples if n == "samples" else getattr(fleet, n)).tolist() for n in COLUMNS]
    tables = map(fleet.points_of, range(len(fleet)))
    return [
        Device(id=device_id, operating_points=table, **dict(zip(COLUMNS, row, strict=True)))
        for device_id, table, *row in zip(fleet.ids, tables, *columns, strict=True)
    ]
