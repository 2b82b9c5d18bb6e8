"""One run in a few figures, with all that is needed to run it again."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from fedjoule._model import combined_source
from fedjoule._types import PHASES
from fedjoule_orchestrator._ledger.reader import LedgerReader
from fedjoule_orchestrator._ledger.results import objective_of
from fedjoule_orchestrator._ledger.rows import EvaluationRow, RoundRow, RunRow
from fedjoule_orchestrator._ledger.totals import DeviceTotal, Totals

_JOULES_PER_KILOWATT_HOUR = 3.6e6


@dataclass(frozen=True)
class Tariff:
    price_per_kwh: float | None = None
    currency: str | None = None
    co2_grams_per_kwh: float | None = None

    def charges(self, joules: float | None) -> dict[str, float | None]:
        rates = {"cost": self.price_per_kwh, "co2_grams": self.co2_grams_per_kwh}
        return {
            name: None if joules is None else rate * joules / _JOULES_PER_KILOWATT_HOUR
            for name, rate in rates.items()
            if rate is not None
        }


def run_summary(
    ledger: LedgerReader, run: RunRow, totals: Totals, devices: list[DeviceTotal]
) -> dict[str, Any]:
    settings, results = json.loads(run.settings_json), [device.result for device in devices]
    latest = "ORDER BY round DESC LIMIT 1"
    last_round = next(ledger.select(RoundRow, f"run_id = ? {latest}", run.run_id), None)
    evaluations = ledger.select(
        EvaluationRow, f"run_id = ? AND (accuracy IS NOT NULL OR has_diverged) {latest}", run.run_id
    )
    evaluation = next(evaluations, None)
    above_idle = [result.above_idle_joules for result in results]
    is_late = run.elapsed_seconds > run.deadline_seconds * (1 + 1e-9)
    shows_saving = totals.shows_saving(devices)
    return {
        "run_id": run.run_id,
        "name": run.name,
        "state": run.state,
        "ended": run.ending,
        "error": run.error or None,
        "started_at": _timestamp(run.started_at),
        "updated_at": _timestamp(run.updated_at),
        "policy": last_round.policy if last_round else run.policy,
        "policies_used": policies_used(run, totals.policy_changes),
        "rounds": run.rounds,
        "rounds_completed": last_round.round if last_round else 0,
        "duration_seconds": run.elapsed_seconds,
        "deadline_seconds": run.deadline_seconds,
        # Open until the run completes or the deadline passes.
        "met_deadline": not is_late if is_late or run.state == "completed" else None,
        "slack_seconds": last_round and last_round.slack_seconds,
        "accuracy": evaluation and evaluation.accuracy,
        "energy_joules": _sum_of_known([result.energy_joules for result in results]),
        "energy_source": combined_source(totals.sources),
        "energy_sources": totals.sources,
        "has_gaps": any(device.gap for device in devices),
        "phase_joules": {
            phase: _sum_of_known([result.phase_joules.get(phase) for result in results])
            for phase in PHASES
        },
        "planned_joules": sum(result.planned_joules for result in results) if last_round else None,
        "flat_out_joules": (totals.flat_out_joules or None) if shows_saving else None,
        "objective": objective_of(run),
        "above_idle_joules": None if None in above_idle else _sum_of_known(above_idle),
        "flat_out_above_idle_joules": totals.flat_out_above_idle_joules if shows_saving else None,
        "updates_asked": sum(device.parts.asked for device in devices if device.parts),
        "updates_delivered": sum(device.parts.delivered for device in devices if device.parts),
        "app": {k: settings.get("app", {}).get(k) for k in ("name", "version", "fingerprint")},
        # Protobuf's JSON leaves a zero out, and writes 64-bit integers as strings.
        "seed": int(settings.get("seed", 0)),
        "versions": settings.get("versions", {}),
        "run_config": {
            key: int(value) if kind == "integer" else value
            for key, tagged in settings.get("run_config", {}).items()
            for kind, value in tagged.items()
        },
    }


def policies_used(run: RunRow, changes: Sequence[tuple[int, str]]) -> list[str]:
    """In the order of their first rounds. Before any round, the one that is to plan it."""
    return list(dict.fromkeys(policy for _, policy in changes)) or [run.policy]


def _sum_of_known(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) if known else None


def _timestamp(unix_seconds: float) -> str:
    return datetime.fromtimestamp(unix_seconds, UTC).isoformat(timespec="seconds")
