"""Play one round on a virtual clock: modelled devices give the `RoundMachine` its events."""

import heapq
from itertools import count
from typing import NamedTuple, cast

import numpy as np

from fedjoule._control.cpu_models import cpu_model
from fedjoule._control.orders import Assignment
from fedjoule._control.pacing import Pacer, request_upload
from fedjoule._control.round_plan import RoundPlan
from fedjoule._fleet.devices import Fleet
from fedjoule._model.history import RoundRecord
from fedjoule._model.radio import sending_watts
from fedjoule._rounds import GrantedUploads, RoundMachine, events
from fedjoule._simulation.world import Conditions
from fedjoule._types import Bools, Floats

_REPORTS_PER_ROUND = 10


class PlayedAttempt(NamedTuple):
    verdict: events.Verdict
    record: RoundRecord
    # The time spent in each phase, and its energy above idle, whether or not it was finished.
    compute_seconds: Floats
    upload_seconds: Floats
    compute_joules: Floats
    upload_joules: Floats


def play_attempt(
    machine: RoundMachine,
    round_plan: RoundPlan,
    devices: Fleet,
    truth: Conditions,
    lost_after: Floats,
    start_seconds: float,
    progress_reports: bool,
) -> PlayedAttempt:
    """The columns are the participants', in the order of the plan.

    A device is lost after the share `lost_after` of its training, unless that is 1 or more.
    """
    assignments = round_plan.assignments
    reports = _REPORTS_PER_ROUND if progress_reports else 1
    train_seconds, train_joules, slowdown = np.array(
        [_train(a, s, reports) for a, s in zip(assignments, truth.slowdown.tolist(), strict=True)]
    ).T
    sizes_and_gains = zip(
        assignments, devices.update_bits.tolist(), truth.gain.tolist(), strict=True
    )
    trainings: list[events.Event] = [
        events.Ready(id, request_upload(*row)) if share >= 1 else events.Failed(id, "it was lost")
        for id, row, share in zip(devices.ids, sizes_and_gains, lost_after.tolist(), strict=True)
    ]
    ends = train_seconds * np.minimum(lost_after, 1.0)
    verdict, delivered, start, power, rate, ended = _drive(machine, round_plan, trainings, ends)

    compute_seconds = np.minimum(train_seconds, ended)
    compute_joules = train_joules * (compute_seconds / train_seconds)
    upload_seconds = np.where(delivered, devices.update_bits / rate, np.fmax(ended - start, 0.0))
    upload_joules = np.nan_to_num(sending_watts(devices, power) * upload_seconds)
    idle_joules = devices.idle_power_watts * machine.ended_at
    seen = np.where(delivered, 1.0, np.nan)
    unobserved = np.full(len(devices), np.nan)
    record = RoundRecord(
        round=round_plan.round,
        policy=round_plan.plan.policy,
        start_seconds=start_seconds,
        duration_seconds=machine.ended_at,
        setup_seconds=0.0,
        planned_seconds=round_plan.plan.round_seconds,
        ids=devices.ids,
        delivered=delivered,
        gain=np.where(np.isnan(start), np.nan, truth.gain),
        slowdown=seen * slowdown,
        compute_seconds=seen * compute_seconds,
        update_bits=seen * devices.update_bits,
        power_watts=power,
        granted_rate_bps=rate,
        upload_seconds=seen * upload_seconds,
        energy_joules=compute_joules + upload_joules + idle_joules,
        loss=unobserved,
        battery_fraction=unobserved,
    )
    return PlayedAttempt(
        verdict, record, compute_seconds, upload_seconds, compute_joules, upload_joules
    )


def _drive(
    machine: RoundMachine, round_plan: RoundPlan, trainings: list[events.Event], ends: Floats
) -> tuple[events.Verdict, Bools, Floats, Floats, Floats, Floats]:
    """The verdict, who delivered, each upload's start, power and rate, and each task's end."""
    ids = round_plan.plan.scenario.devices.ids
    rows = {id: row for row, id in enumerate(ids)}
    start, power, rate = np.full((3, len(ids)), np.nan)
    ended, delivered, order = ends.copy(), np.zeros(len(ids), dtype=bool), count()
    queue = sorted(zip(ends.tolist(), order, trainings, strict=False))
    # Messages take no time here.
    actions, now = machine.start(ids, GrantedUploads(round_plan, notice_seconds=0.0), 0.0), 0.0
    while True:
        for action in actions:
            match action:
                case events.SendGrant(id, start_at, watts, granted_bps):
                    row = rows[id]
                    bits, _, _, link_bps = cast(events.Ready, trainings[row]).request
                    start[row], power[row], rate[row] = start_at, watts, min(granted_bps, link_bps)
                    ended[row] = end_at = start_at + bits / min(granted_bps, link_bps)
                    answer = events.Answered(id, float(ends[row]))
                    heapq.heappush(queue, (end_at, next(order), answer))
                case events.CancelTask(id):
                    ended[rows[id]] = now
                case events.CheckReplies(answered):
                    delivered[[rows[id] for id in answered]] = True
                    (verdict,) = machine.handle(events.Checked({}), now)
                    assert isinstance(verdict, events.Verdict)
                    return verdict, delivered, start, power, rate, ended
        if queue and queue[0][0] <= machine.wake_at:
            now, _, event = heapq.heappop(queue)
        else:
            now, event = machine.wake_at, events.Tick()
        actions = machine.handle(event, now)


def _train(assignment: Assignment, slowdown: float, parts: int) -> tuple[float, float, float]:
    """Seconds, joules above idle, and the slowdown as the pacer saw it."""
    device, pacer = assignment.device, Pacer(assignment)
    part_samples = assignment.local_steps * device.samples * slowdown / parts
    cpu, now, joules = cpu_model(device), 0.0, 0.0
    for part in range(parts):
        samples_left, progress = part_samples, part / parts or None
        while True:
            pace = pacer.update(now, progress)
            # Left to itself, the CPU runs as the plan forecasts.
            setting, until = pace.setting or assignment.compute[-1].setting, pace.until_seconds
            speed, watts = cpu.speed(setting), cpu.watts(setting)
            switching = max(pacer.switched_seconds - now, 0.0)
            seconds = switching + samples_left / speed
            if until is None or now + seconds <= until:
                break
            joules += watts * (until - now)
            samples_left -= speed * max(until - now - switching, 0.0)
            now, progress = until, None
        joules += watts * seconds
        now += seconds
    return now, joules, pacer.slowdown(now)
