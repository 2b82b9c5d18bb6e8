"""Play one round: each device trains under its pacer, then uploads when it is granted leave."""

import math
from typing import NamedTuple

import numpy as np

from fedjoule._control.grants import grant_scheduler
from fedjoule._control.orders import Assignment, Grant, UploadRequest
from fedjoule._control.pacing import Pacer, request_upload
from fedjoule._control.round_plan import RoundPlan
from fedjoule._fleet.devices import Device, Fleet
from fedjoule._model.history import RoundRecord
from fedjoule._model.radio import sending_watts
from fedjoule._simulation.world import Conditions
from fedjoule._types import Floats

_REPORTS_PER_ROUND = 10


class PlayedRound(NamedTuple):
    record: RoundRecord
    # Above idle.
    compute_joules: Floats
    upload_joules: Floats


def play_round(
    round_plan: RoundPlan,
    devices: Fleet,
    truth: Conditions,
    start_seconds: float,
    *,
    progress_reports: bool,
) -> PlayedRound:
    """`devices` and `truth` are the participants', in the order of the plan."""
    assignments = round_plan.assignments
    reports = _REPORTS_PER_ROUND if progress_reports else 1
    compute_seconds, compute_joules, slowdown = np.array(
        [_train(a, s, reports) for a, s in zip(assignments, truth.slowdown.tolist(), strict=True)]
    ).T
    sizes_and_gains = zip(
        assignments, devices.update_bits.tolist(), truth.gain.tolist(), strict=True
    )
    requests = [request_upload(*row) for row in sizes_and_gains]
    grants = _share_channel(round_plan, requests, compute_seconds)
    start, power, rate = np.array([grants[device_id][1:] for device_id in devices.ids]).T

    upload_seconds = devices.update_bits / rate
    upload_joules = sending_watts(devices, power) * upload_seconds
    duration_seconds = float((start + upload_seconds).max())
    unobserved = np.full(len(devices), np.nan)
    record = RoundRecord(
        round=round_plan.round,
        policy=round_plan.plan.policy,
        start_seconds=start_seconds,
        duration_seconds=duration_seconds,
        setup_seconds=0.0,
        planned_seconds=round_plan.plan.round_seconds,
        ids=devices.ids,
        delivered=np.ones(len(devices), dtype=bool),
        gain=truth.gain,
        slowdown=slowdown,
        compute_seconds=compute_seconds,
        update_bits=devices.update_bits,
        power_watts=power,
        granted_rate_bps=rate,
        upload_seconds=upload_seconds,
        energy_joules=compute_joules + upload_joules + devices.idle_power_watts * duration_seconds,
        loss=unobserved,
        battery_fraction=unobserved,
    )
    return PlayedRound(record, compute_joules, upload_joules)


def _train(assignment: Assignment, slowdown: float, parts: int) -> tuple[float, float, float]:
    """Seconds, joules above idle, and the slowdown as the pacer saw it."""
    device, pacer = assignment.device, Pacer(assignment)
    part_samples = assignment.local_steps * device.samples * slowdown / parts
    now = joules = 0.0
    for part in range(parts):
        samples_left, progress = part_samples, part / parts or None
        while True:
            hertz, until = pacer.update(now, progress)
            # Left to itself, the CPU runs as the plan forecasts.
            speed, watts = _running_at(device, hertz or assignment.compute[-1].frequency_hertz)
            seconds = samples_left / speed
            if until is None or now + seconds <= until:
                break
            joules += watts * (until - now)
            samples_left -= speed * (until - now)
            now, progress = until, None
        joules += watts * seconds
        now += seconds
    return now, joules, pacer.slowdown(now)


def _running_at(device: Device, hertz: float) -> tuple[float, float]:
    """Samples a second, and watts above idle."""
    if device.operating_points:
        point = min(device.operating_points, key=lambda p: abs(p.frequency_hertz - hertz))
        return point.samples_per_second, point.power_watts - device.idle_power_watts
    return hertz * device.flops_per_cycle / device.flops_per_sample, device.capacitance * hertz**3


def _share_channel(
    round_plan: RoundPlan, requests: list[UploadRequest], ready_seconds: Floats
) -> dict[str, Grant]:
    # Messages take no time here, and uploads end just when their grants say.
    scheduler = grant_scheduler(round_plan, notice_seconds=0.0)
    ids = round_plan.plan.scenario.devices.ids
    grants: dict[str, Grant] = {}

    def grant_before(seconds: float) -> None:
        while (due := scheduler.next_due_seconds) is not None and due < seconds:
            grants.update((grant.device_id, grant) for grant in scheduler.due(due))

    for row in np.argsort(ready_seconds, kind="stable").tolist():
        now = float(ready_seconds[row])
        grant_before(now)
        scheduler.ready(ids[row], requests[row], now)
        grants.update((grant.device_id, grant) for grant in scheduler.due(now))
    grant_before(math.inf)
    return grants
