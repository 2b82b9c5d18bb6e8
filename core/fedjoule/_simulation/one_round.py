"""Play one round on a virtual clock: modelled devices give the `RoundMachine` its events."""

import heapq
import math
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from fedjoule._control.pacing import request_upload, upload_budget_bits
from fedjoule._control.round_plan import RoundPlan
from fedjoule._model.cpu import fastest_frequency_hertz, power_at
from fedjoule._model.history import RoundRecord
from fedjoule._model.radio import receiving_watts, sending_watts
from fedjoule._model.transfers import USUAL_CODING_RATE_BPS
from fedjoule._rounds import RoundMachine, events, planned_uploads, quorum_size
from fedjoule._simulation.apps import App
from fedjoule._simulation.training import FleetTraining
from fedjoule._simulation.world import Conditions
from fedjoule._types import Bools, Floats, Phase


class PlayedAttempt(NamedTuple):
    verdict: events.Verdict
    record: RoundRecord
    # The time spent in each phase, and its energy above idle, whether or not it was finished.
    seconds: dict[Phase, Floats]
    joules: dict[Phase, Floats]
    plain_download_bits: Floats


class _Task(NamedTuple):
    """One device's work in an attempt, as it would go if nothing cut it short."""

    download_bits: float = math.nan
    plain_download_bits: float = math.nan
    download_seconds: float = 0.0
    arrival_seconds: float = 0.0
    train_seconds: float = 0.0
    train_joules: float = 0.0
    coding_seconds: float = 0.0
    slowdown: float = math.nan
    steps: float = 0.0
    batches_per_step: float = math.nan
    loss: float = math.nan
    plain_update_bits: float = math.nan
    budget_bits: float = math.nan
    update_bits: float = math.nan


def play_attempt(
    machine: RoundMachine,
    round_plan: RoundPlan,
    app: App,
    truth: Conditions,
    lost_after: Floats,
    start_seconds: float,
    quorum: float,
) -> PlayedAttempt:
    """The columns are the participants', in the order of the plan.

    A device is lost after the share `lost_after` of its training, unless that is 1 or more.
    """
    plan, assignments = round_plan.plan, round_plan.assignments
    devices, links = plan.scenario.devices, plan.scenario.links
    tasks = _do_tasks(round_plan, app, truth)
    task: Any = _Task(*np.array(tasks).T)
    busy_seconds = task.train_seconds + task.coding_seconds
    ends = task.arrival_seconds + busy_seconds * np.minimum(lost_after, 1.0)
    timeline: list[tuple[float, events.Event]] = []
    for assignment, own, gain, share, end in zip(
        assignments, tasks, truth.gain.tolist(), lost_after.tolist(), ends.tolist(), strict=True
    ):
        if own.steps:
            id, request = assignment.device.id, request_upload(assignment, own.update_bits, gain)
            if assignment.download_rate_bps:
                timeline.append((own.arrival_seconds, events.Received(id)))
            ending = events.Ready(id, request) if share >= 1 else events.Failed(id, "it was lost")
            timeline.append((end, ending))
    verdict, delivered, start, power, rate, ended = _drive(
        machine, round_plan, timeline, task.train_seconds, ends, quorum
    )

    compute_seconds = np.clip(ended - task.arrival_seconds, 0.0, busy_seconds)
    compute_joules = task.train_joules
    if plan.compression != "none":
        top_watts = power_at(devices, fastest_frequency_hertz(devices))
        compute_joules = compute_joules + top_watts * task.coding_seconds
    done = np.divide(compute_seconds, busy_seconds, out=np.zeros(len(tasks)), where=task.steps > 0)
    upload_seconds = np.where(delivered, task.update_bits / rate, np.fmax(ended - start, 0.0))
    seconds: dict[Phase, Floats] = {"compute": compute_seconds, "upload": upload_seconds}
    joules: dict[Phase, Floats] = {
        "compute": compute_joules * done,
        "upload": np.nan_to_num(sending_watts(devices, power) * upload_seconds),
    }
    if links.plans_downloads:
        seconds["download"] = task.download_seconds
        joules["download"] = receiving_watts(devices, links) * task.download_seconds
    seen = np.where(delivered, 1.0, np.nan)
    record = RoundRecord(
        round=round_plan.round,
        policy=plan.policy,
        start_seconds=start_seconds,
        duration_seconds=machine.ended_at,
        setup_seconds=0.0,
        planned_seconds=plan.round_seconds,
        ids=devices.ids,
        delivered=delivered,
        gain=np.where(np.isnan(start), np.nan, truth.gain),
        slowdown=seen * task.slowdown,
        compute_seconds=seen * task.train_seconds,
        update_bits=seen * task.update_bits,
        power_watts=power,
        granted_rate_bps=rate,
        upload_seconds=seen * upload_seconds,
        energy_joules=sum(joules.values()) + devices.idle_power_watts * machine.ended_at,
        loss=seen * task.loss,
        battery_fraction=np.full(len(devices), np.nan),
        compression=plan.compression,
        local_steps=np.where(task.steps > 0, seen * task.steps, 0.0),
        batches_per_step=seen * task.batches_per_step,
        plain_update_bits=seen * task.plain_update_bits,
        budget_bits=task.budget_bits,
        download_bits=task.download_bits,
        download_seconds=task.download_seconds,
        coding_seconds=seen * task.coding_seconds,
    )
    return PlayedAttempt(verdict, record, seconds, joules, task.plain_download_bits)


def _do_tasks(round_plan: RoundPlan, app: App, truth: Conditions) -> list[_Task]:
    """The model goes out to one device of a cell after another, and each trains once it has it."""
    plan = round_plan.plan
    coding_bps = plan.scenario.coding_rate_bps or USUAL_CODING_RATE_BPS
    if plan.compression == "none":
        coding_bps = math.inf
    tasks, free_seconds = [_Task()] * len(round_plan.assignments), dict[str, float]()
    gains, training = truth.gain.tolist(), FleetTraining(round_plan.assignments, truth.slowdown)
    for row in np.argsort(plan.download_start_seconds, kind="stable").tolist():
        assignment = round_plan.assignments[row]
        if not assignment.local_steps:
            continue
        download = app.download(assignment)
        download_seconds = download.bits / (assignment.download_rate_bps or math.inf)
        arrival_seconds, device = download_seconds, assignment.device
        if download_seconds and device.link != "wired":
            arrival_seconds += free_seconds.get(device.cell, 0.0)
            free_seconds[device.cell] = arrival_seconds
        done = app.train(assignment, training.steps_in_time(row))
        seconds, joules, slowdown = training.cost(row, done.steps, done.reports_progress)
        coding_seconds = (download.plain_bits + done.plain_update_bits) / coding_bps
        budget_bits = upload_budget_bits(assignment, gains[row], seconds + coding_seconds)
        tasks[row] = _Task(
            *download,
            download_seconds,
            arrival_seconds,
            seconds,
            joules,
            coding_seconds,
            slowdown,
            done.steps,
            done.batches_per_step,
            done.loss,
            done.plain_update_bits,
            budget_bits or math.nan,
            app.coded_bits(assignment, budget_bits),
        )
    return tasks


def _drive(
    machine: RoundMachine,
    round_plan: RoundPlan,
    timeline: list[tuple[float, events.Event]],
    train_seconds: Floats,
    ends: Floats,
    quorum: float,
) -> tuple[events.Verdict, Bools, Floats, Floats, Floats, Floats]:
    """The verdict, who delivered, each upload's start, power and rate, and each task's end."""
    rows = {a.device.id: row for row, a in enumerate(round_plan.assignments) if a.local_steps}
    requests = {event.id: event.request for _, event in timeline if isinstance(event, events.Ready)}
    start, power, rate = np.full((3, len(ends)), np.nan)
    ended, delivered, order = ends.copy(), np.zeros(len(ends), dtype=bool), count()
    trained_seconds = train_seconds.tolist()
    queue = sorted((at, next(order), event) for at, event in timeline)
    # Messages take no time here.
    uploads, now = planned_uploads(round_plan, notice_seconds=0.0), 0.0
    actions = machine.start(list(rows), uploads, now, quorum_size(quorum, len(rows)))
    while True:
        for action in actions:
            match action:
                case events.SendGrant():
                    id, start_at, watts, granted_bps = action
                    row, (bits, _, _, link_bps) = rows[id], requests[id]
                    bps = granted_bps if granted_bps < link_bps else link_bps
                    start[row], power[row], rate[row] = start_at, watts, bps
                    ended[row] = end_at = start_at + bits / bps
                    answer = events.Answered(id, trained_seconds[row])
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
