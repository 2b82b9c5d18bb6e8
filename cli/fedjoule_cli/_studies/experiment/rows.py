"""The record of one run: a row of runs.csv."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Literal

from fedjoule import FedjouleError, InfeasibleError, RunResult
from fedjoule._extensions import policy_name
from fedjoule_cli._studies.experiment.design import Cell, Design

_LEAST_COVERAGE = 0.98


@dataclass(frozen=True, kw_only=True)
class Row:
    """Only a run that is "ok" counts towards the summary. For any other, `cause` says why."""

    policy: str
    seed: int
    # Its place in the shuffled order, from 1.
    position: int
    status: Literal["ok", "flawed", "missed", "infeasible", "failed"]
    cause: str | None = None
    energy_joules: float | None = None
    above_idle_joules: float | None = None
    energy_source: str | None = None
    meter_coverage: float | None = None
    planned_joules: float | None = None
    planned_source: str | None = None
    duration_seconds: float | None = None
    deadline_seconds: float | None = None
    met_deadline: bool | None = None
    min_duration_seconds: float | None = None
    rounds_completed: int | None = None
    accuracy: float | None = None
    started_at: str
    run_id: str | None = None
    model_path: str | None = None
    warnings: str | None = None
    ended: str | None = None
    upload_bytes: int | None = None
    download_bytes: int | None = None


def row_of(
    design: Design, cell: Cell, position: int, started_at: str, outcome: RunResult | FedjouleError
) -> Row:
    row = partial(Row, policy=cell.policy, seed=cell.seed, position=position, started_at=started_at)
    if isinstance(outcome, FedjouleError):
        return row(
            status="infeasible" if isinstance(outcome, InfeasibleError) else "failed",
            cause=str(outcome),
            min_duration_seconds=getattr(outcome, "min_duration_seconds", None),
        )
    target = design.scenario.target_accuracy
    devices, flaw = outcome.devices, _flaw(outcome, design.arms[cell.policy].policy, target)
    is_missed = target is not None and outcome.ended != "target" and not flaw
    if is_missed:
        flaw = next(
            (text for text in outcome.warnings if "not reached" in text),
            "the target was not reached",
        )
    coverages = [device.meter_coverage for device in devices if device.meter_coverage is not None]
    return row(
        status="missed" if is_missed else "flawed" if flaw else "ok",
        cause=flaw,
        energy_joules=_whole_sum(device.energy_joules for device in devices),
        above_idle_joules=_whole_sum(device.above_idle_joules for device in devices),
        energy_source=outcome.energy_source,
        meter_coverage=min(coverages, default=None),
        planned_joules=outcome.planned_joules,
        planned_source="modelled",
        duration_seconds=outcome.duration_seconds,
        deadline_seconds=outcome.deadline_seconds,
        met_deadline=outcome.met_deadline,
        rounds_completed=outcome.rounds_completed,
        accuracy=outcome.accuracy,
        run_id=outcome.run_id,
        model_path=outcome.model_path,
        warnings="; ".join(outcome.warnings) or None,
        ended=outcome.ended,
        upload_bytes=outcome.upload_bytes,
        download_bytes=outcome.download_bytes,
    )


def _whole_sum(figures: Iterable[float | None]) -> float | None:
    """A sum that lacks a device would pass for a saving."""
    values = list(figures)
    return None if None in values or not values else sum(filter(None, values), 0.0)


def _flaw(result: RunResult, policy: str, target: float | None) -> str | None:
    """Why this run's energy is not what the policy spends on the whole job."""
    if result.ended == "stopped":
        return f"it was stopped with `fedjoule stop`, after {result.rounds_completed} rounds"
    if others := [each for each in result.rounds if each.policy != policy_name(policy)]:
        return f"round {others[0].round} ran with the policy {others[0].policy}"
    # What lost updates cost shows in the energy to a target.
    if result.short_of_devices and target is None:
        return "some devices delivered no update, so the run did less work"
    for device in result.devices:
        if device.energy_joules is None:
            return f"the meter of {device.id!r} gave no reading"
        if device.lost_reports:
            return f"energy of {device.id!r} is missing: {device.lost_reports}"
        if device.meter_coverage is not None and device.meter_coverage < _LEAST_COVERAGE:
            return f"the meter of {device.id!r} read only {device.meter_coverage:.0%} of the time"
    return None
