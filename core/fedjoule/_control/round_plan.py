"""A round's plan, and each device's part in it."""

from dataclasses import dataclass

import numpy as np

from fedjoule._control.orders import AT_LIMIT, Assignment, ComputeStep
from fedjoule._fleet.devices import COLUMNS, Device, Fleet
from fedjoule._model.cpu import fastest_frequency_hertz, highest_frequency_hertz
from fedjoule._plans.plan import Plan
from fedjoule._types import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class RoundPlan:
    """The decisions for one round. `assignments` follow `plan.scenario.devices`."""

    round: int
    plan: Plan
    assignments: list[Assignment]
    # Time held back from the policy, against surprises.
    reserve_seconds: float
    # The time left, less the overhead to come and the shortest way to finish.
    slack_seconds: float
    # The round goes flat out for that reason. Never in the open loop, which keeps its plan.
    deadline_lost: bool


def assign(plan: Plan, nominal_samples: Floats, *, adapts: bool) -> list[Assignment]:
    """Split a plan by device. The plan's own `samples` allow for each device's slowdown."""
    scenario = plan.scenario
    fleet, channel = scenario.devices, scenario.channel
    compute_price, upload_price = _prices(plan)
    rows = zip(
        _devices(fleet, nominal_samples),
        (fleet.samples / nominal_samples).tolist(),
        plan.frequency_hertz.tolist(),
        plan.compute_seconds.tolist(),
        np.minimum(plan.power_watts, fleet.max_power_watts).tolist(),
        plan.rate_bps.tolist(),
        plan.bandwidth_hertz.tolist(),
        plan.upload_start_seconds.tolist(),
        strict=True,
    )
    return [
        Assignment(
            device=device,
            access=plan.access,
            local_steps=scenario.local_steps,
            slowdown=slowdown,
            compute=tuple(ComputeStep(f, t) for f, t in zip(hertz, seconds, strict=True) if t > 0),
            power_watts=power,
            rate_bps=rate,
            bandwidth_hertz=band,
            noise_watts=channel.noise_watts * band / channel.bandwidth_hertz,
            upload_start_seconds=start,
            sets_cpu=plan.sets_cpu,
            sets_radio=plan.sets_radio,
            adapts=adapts,
            time_price_watts=upload_price,
            compute_price_watts=compute_price,
        )
        for device, slowdown, hertz, seconds, power, rate, band, start in rows
    ]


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
    at_top = (np.abs(plan.frequency_hertz / tops - 1) <= 1 - AT_LIMIT).any(axis=0)
    holds_cpu = (at_top | (plan.compute_seconds == 0)).all()
    holds_radio = (plan.power_watts >= AT_LIMIT * fleet.max_power_watts).all()
    return None if holds_cpu else price, None if holds_radio else price


def _devices(fleet: Fleet, samples: Floats) -> list[Device]:
    """As `list(fleet)` with these samples, but a column at a time, which is far quicker."""
    columns = [(samples if n == "samples" else getattr(fleet, n)).tolist() for n in COLUMNS]
    tables = map(fleet.points_of, range(len(fleet)))
    return [
        Device(id=device_id, operating_points=table, **dict(zip(COLUMNS, row, strict=True)))
        for device_id, table, *row in zip(fleet.ids, tables, *columns, strict=True)
    ]
