"""Turn a finished round into the ledger's rows, and those rows into what others need."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from fedjoule import RoundRecord
from fedjoule._control import Assignment, RoundPlan
from fedjoule._model import KNOBS, NO_KNOBS, combined_source, knobs_of, mean_knobs
from fedjoule._plans import flat_out_reference
from fedjoule._text import sanitize_text
from fedjoule._types import Compression
from fedjoule_orchestrator._devices.reports import plausible
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, EnergyRow, RoundRow
from fedjoule_orchestrator._rounds.delivery import Delivery
from fedjoule_proto._wire import optional
from fedjoule_proto.v1.operator_pb2 import DeviceSummary, RoundSummary

SAT_OUT = "its plan gave it no work"
_DEVICES_IN_A_SUMMARY = 10
_STEPS_RANGE = (1e-9, 1e9)
_SLOWDOWN_RANGE = (1e-6, 1e6)


@dataclass
class Spending:
    """What a device has reported since its previous round."""

    joules: float | None = None
    evaluation_seconds: float = 0.0

    def add(self, rows: Sequence[EnergyRow]) -> None:
        for row in rows:
            if row.joules is not None:
                self.joules = (self.joules or 0.0) + row.joules
            if row.phase == "evaluate":
                self.evaluation_seconds += row.seconds


@dataclass(frozen=True, kw_only=True)
class PlayedRound:
    run_id: str
    round_plan: RoundPlan
    deliveries: Mapping[str, Delivery]
    spending: Mapping[str, Spending]
    # On the run's clock: when it began, and how long after the round before.
    start_seconds: float
    gap_seconds: float
    # On the monotonic clock. The round's own clock starts at `zero_at`.
    planning_at: float
    sending_at: float
    zero_at: float
    ended_at: float
    cell_wait_seconds: float


def round_row(played: PlayedRound) -> RoundRow:
    round_plan, plan = played.round_plan, played.round_plan.plan
    duration_seconds = played.ended_at - played.planning_at
    devices = plan.scenario.devices
    # Flat out, the devices would wait just as long. Evaluations are added as they are reported.
    evaluating = np.array([played.spending[id].evaluation_seconds for id in devices.ids])
    waiting = np.maximum(played.gap_seconds - evaluating, 0.0)
    waiting += max(duration_seconds - plan.round_seconds, 0.0)
    overhead_joules = float((devices.idle_power_watts * waiting).sum())
    fastest = flat_out_reference(plan)
    return RoundRow(
        run_id=played.run_id,
        round=round_plan.round,
        policy=plan.policy,
        access=plan.access,
        start_seconds=played.start_seconds,
        duration_seconds=duration_seconds,
        setup_seconds=played.zero_at - played.planning_at,
        planning_seconds=played.sending_at - played.planning_at,
        planned_seconds=plan.round_seconds,
        reserve_seconds=round_plan.reserve_seconds,
        slack_seconds=round_plan.slack_seconds,
        flat_out_joules=fastest.energy_joules / plan.scenario.rounds + overhead_joules,
        flat_out_above_idle_joules=float(fastest.round_above_idle_joules.sum()),
        compression=plan.compression,
        cell_wait_seconds=played.cell_wait_seconds,
    )


def device_round_rows(played: PlayedRound, only: str | None = None) -> list[DeviceRoundRow]:
    plan = played.round_plan.plan
    idle_watts = plan.scenario.devices.idle_power_watts
    compute_seconds = plan.compute_seconds.sum(axis=1)
    cycles = (plan.frequency_hertz * plan.compute_seconds).sum(axis=1)
    hertz = cycles / np.where(plan.local_steps > 0, compute_seconds, np.inf)
    compute_seconds += plan.coding_seconds
    busy_seconds = compute_seconds + plan.upload_seconds + plan.download_seconds
    rest_seconds = np.maximum(plan.round_seconds - busy_seconds, 0.0)
    assignments = played.round_plan.assignments
    unset = [None] * len(hertz)
    planned: dict[str, list[Any]] = {
        "planned_frequency_hertz": hertz.tolist() if plan.sets_cpu else unset,
        "planned_power_watts": [
            watts if part.sets_radio else None
            for part, watts in zip(assignments, plan.power_watts.tolist(), strict=True)
        ],
        "link": [part.device.link for part in assignments],
        "cell": list(map(plan.scenario.devices.cell_of, range(len(assignments)))),
        "planned_compute_seconds": compute_seconds.tolist(),
        "planned_upload_start_seconds": plan.upload_start_seconds.tolist(),
        "planned_upload_seconds": plan.upload_seconds.tolist(),
        "planned_compute_joules": (
            plan.round_compute_joules + idle_watts * compute_seconds
        ).tolist(),
        "planned_upload_joules": (
            plan.round_upload_joules + idle_watts * plan.upload_seconds
        ).tolist(),
        "planned_idle_joules": (idle_watts * rest_seconds).tolist(),
        "planned_local_steps": plan.local_steps.tolist(),
        "planned_budget_bits": [part.budget_bits for part in assignments],
        "planned_config_json": [
            json.dumps(dict(p.config)) if p.config else None for p in assignments
        ],
        "planned_download_start_seconds": [
            part.download_start_seconds if seconds else None
            for part, seconds in zip(assignments, plan.download_seconds.tolist(), strict=True)
        ],
        "planned_download_seconds": plan.download_seconds.tolist(),
        "planned_download_joules": (
            plan.round_download_joules + idle_watts * plan.download_seconds
        ).tolist(),
    }
    blank = dict.fromkeys(DeviceRoundRow._fields)
    blank |= {"run_id": played.run_id, "round": played.round_plan.round}
    parts = []
    ids = plan.scenario.devices.ids
    for id, assignment, *values in zip(ids, assignments, *planned.values(), strict=True):
        if only in (None, id):
            fields = blank | {"device": id, "spent_joules": played.spending[id].joules}
            fields.update(zip(planned, values, strict=True))
            fields |= _planned_knobs(assignment) | _observed(played.deliveries.get(id), played)
            # By position, since passing fifty keywords takes as long as all the rest.
            parts.append(DeviceRoundRow._make(fields.values()))
    return parts


def _planned_knobs(assignment: Assignment) -> dict[str, Any]:
    steps = [s for s in assignment.compute if assignment.sets_cpu and s.knobs != NO_KNOBS]
    means = mean_knobs((knobs_of(step.setting), step.seconds) for step in steps)
    return {f"planned_{name}": mean for name, mean in means.items()}


def _observed(delivery: Delivery | None, played: PlayedRound) -> dict[str, Any]:
    if delivery is None:
        return {"failure": SAT_OUT, "local_steps": 0.0}
    # An agent of the first release does not say.
    steps = plausible(optional(delivery.outcome, "local_steps"), *_STEPS_RANGE)
    outcome, request, grant = delivery.outcome, delivery.request, delivery.grant
    slot = delivery.task.download
    began_at, ended_at = delivery.upload_started_at, delivery.upload_ended_at
    is_whole = delivery.failure is None
    upload_seconds = ended_at - began_at if is_whole and began_at and ended_at else None
    lateness_seconds = began_at and began_at - (grant.start_at if grant else began_at)
    longest_seconds = played.ended_at - played.sending_at + 1.0
    return {
        "failure": delivery.failure and delivery.failure.reason,
        "frequency_hertz": plausible(optional(outcome, "frequency_hertz")),
        **{name: plausible(getattr(outcome, name)) for name in KNOBS if outcome.HasField(name)},
        "power_watts": plausible(optional(outcome, "power_watts")),
        "compute_seconds": plausible(optional(outcome, "compute_seconds"), 0, longest_seconds),
        "slowdown": plausible(optional(outcome, "slowdown"), *_SLOWDOWN_RANGE),
        "local_steps": (steps or delivery.task.work.steps) if is_whole else None,
        "batches_per_step": plausible(optional(outcome, "batches_per_step"), 1),
        "download_start_seconds": slot.start_seconds if slot.seconds else None,
        "download_seconds": plausible(optional(outcome, "download_seconds"), 0, longest_seconds),
        "throttled": optional(outcome, "throttled"),
        "gain": request.gain if request and grant and delivery.expects_gain else None,
        "update_bits": 8.0 * max(delivery.reply_bytes, 1) if is_whole else None,
        "plain_update_bits": 8.0 * max(delivery.plain_reply_bytes, 1) if is_whole else None,
        "download_bits": delivery.delivered_at and (8.0 * delivery.download_bytes or None),
        "coding_seconds": plausible(optional(outcome, "coding_seconds"), 0, longest_seconds),
        "granted_power_watts": grant and grant.power_watts,
        "granted_rate_bps": grant and grant.rate_bps,
        "upload_start_seconds": began_at and began_at - played.zero_at,
        "upload_seconds": upload_seconds if delivery.is_timed else None,
        "lateness_seconds": lateness_seconds if delivery.is_timed else None,
        "loss": delivery.summary.loss if delivery.summary and is_whole else None,
        "battery_fraction": delivery.connection.battery_fraction,
    }


def round_record(row: RoundRow, parts: Sequence[DeviceRoundRow]) -> RoundRecord:
    """What the controller learns from. It is made from rows, so a replay learns just the same."""

    def column(name: str) -> Any:
        values = (getattr(part, name) for part in parts)
        return np.array([math.nan if value is None else value for value in values], dtype=float)

    same_names = ["gain", "slowdown", "compute_seconds", "update_bits", "granted_rate_bps"]
    same_names += ["upload_seconds", "loss", "battery_fraction"]
    same_names += ["local_steps", "batches_per_step", "download_seconds"]
    same_names += ["plain_update_bits", "download_bits", "coding_seconds"]
    return RoundRecord(
        round=row.round,
        policy=row.policy,
        start_seconds=row.start_seconds,
        duration_seconds=row.duration_seconds,
        setup_seconds=row.setup_seconds,
        planned_seconds=row.planned_seconds,
        ids=tuple(part.device for part in parts),
        delivered=np.array([part.failure is None for part in parts]),
        compression=cast(Compression, row.compression or "none"),
        cell_wait_seconds=row.cell_wait_seconds or 0.0,
        power_watts=column("granted_power_watts"),
        budget_bits=column("planned_budget_bits"),
        energy_joules=column("spent_joules"),
        **{name: column(name) for name in same_names},
    )


def round_summary(
    row: RoundRow, parts: Sequence[DeviceRoundRow], played: PlayedRound
) -> RoundSummary:
    readings = [part.spent_joules for part in parts if part.spent_joules is not None]
    agents = (delivery.connection.registration for delivery in played.deliveries.values())
    return RoundSummary(
        round=row.round,
        policy=row.policy,
        elapsed_seconds=row.start_seconds + row.duration_seconds,
        duration_seconds=row.duration_seconds,
        devices_asked=len(played.deliveries),
        devices_delivered=sum(part.failure is None for part in parts),
        planned_joules=sum(part.planned_joules for part in parts),
        energy_joules=sum(readings) if readings else None,
        energy_source=sanitize_text(combined_source(agent.energy_source for agent in agents) or ""),
        devices=[
            DeviceSummary(
                id=part.device,
                frequency_hertz=part.frequency_hertz,
                power_watts=part.power_watts,
                upload_start_seconds=part.upload_start_seconds,
                upload_seconds=part.upload_seconds,
                energy_joules=part.spent_joules,
            )
            for part in parts[:_DEVICES_IN_A_SUMMARY]
        ],
    )
