"""Add a run up from the ledger."""

import json
from collections import defaultdict
from typing import Any

from fedjoule._model import DeviceEnergy, RoundResult, RunResult, combined_source
from fedjoule._types import Objective
from fedjoule_orchestrator._ledger.reader import LedgerReader
from fedjoule_orchestrator._ledger.rows import (
    TRAFFIC_COLUMNS,
    EvaluationRow,
    EventRow,
    RoundRow,
    RunRow,
)
from fedjoule_orchestrator._ledger.totals import DeviceTotal, Totals

NOMA_NOTE = (
    "NOMA ran as simultaneous uploads, each paced at its planned rate; its decoding is emulated"
)
_TARGET_NOTE = (
    "The modelled saving is that of clocks, powers and slots alone. What the choice of work and "
    "bytes saved shows only beside a run to the same target under governor"
)


def run_result(ledger: LedgerReader, run: RunRow) -> RunResult:
    """The result so far, for a run in any state."""
    rounds = list(ledger.rows(RoundRow, run.run_id))
    accuracies = {
        row.round: row.accuracy
        for row in ledger.rows(EvaluationRow, run.run_id)
        if row.accuracy is not None or row.has_diverged
    }
    events = list(ledger.rows(EventRow, run.run_id))
    sums = Totals(run.run_id).extended(ledger)
    totals = sums.devices(device_ids(run))
    devices = [total.result for total in totals]
    delivered = _delivered(ledger, run.run_id)
    readings = [device.energy_joules for device in devices if device.energy_joules is not None]
    warnings = [event.text for event in events if event.kind in ("warning", "fallback", "short")]
    gaps, shows_saving = _gap_warnings(totals), sums.shows_saving(totals)
    return RunResult(
        run_id=run.run_id,
        policy=rounds[-1].policy if rounds else run.policy,
        rounds_completed=len(rounds),
        accuracy=accuracies[max(accuracies)] if accuracies else None,
        duration_seconds=run.elapsed_seconds,
        deadline_seconds=run.deadline_seconds,
        energy_joules=sum(readings) if readings else None,
        planned_joules=sum(device.planned_joules for device in devices),
        energy_source=combined_source(device.energy_source for device in devices),
        rounds=[
            RoundResult(
                round=row.round,
                policy=row.policy,
                duration_seconds=row.duration_seconds,
                devices=delivered[row.round],
                accuracy=accuracies.get(row.round),
            )
            for row in rounds
        ],
        devices=devices,
        flat_out_joules=(sums.flat_out_joules or None) if shows_saving else None,
        ended=run.ending,
        flat_out_above_idle_joules=sums.flat_out_above_idle_joules if shows_saving else None,
        objective=objective_of(run),
        short_of_devices=any(event.kind == "short" for event in events),
        warnings=list(dict.fromkeys(warnings)) + gaps,
        notes=[NOMA_NOTE] * any(row.access == "noma" for row in rounds) + saving_notes(ledger, run),
        **_traffic(ledger, run.run_id),
    )


def _traffic(ledger: LedgerReader, run_id: str) -> dict[str, Any]:
    """Missing unless every exchange was counted, which the first release did not do."""
    sums = ", ".join(
        f"CASE count({name}) WHEN count(*) THEN sum({name}) END" for name in TRAFFIC_COLUMNS
    )
    [row] = ledger.query(f"SELECT {sums} FROM exchanges WHERE run_id = ?", run_id)
    return dict(zip(TRAFFIC_COLUMNS, row, strict=True))


def _delivered(ledger: LedgerReader, run_id: str) -> dict[int, list[DeviceEnergy]]:
    by_round = defaultdict(list)
    for round, device, steps, joules in ledger.query(
        """SELECT round, device, local_steps, (
               SELECT sum(joules) FROM energy
               WHERE run_id = parts.run_id AND round = parts.round AND device = parts.device
           ) FROM parts WHERE run_id = ? AND failure IS NULL ORDER BY rowid""",
        run_id,
    ):
        by_round[round].append(DeviceEnergy(device, joules, steps))
    return by_round


def saving_notes(ledger: LedgerReader, run: RunRow) -> list[str]:
    training = json.loads(run.scenario_json)["training"]
    uneven = "SELECT 1 FROM parts WHERE run_id = ? AND planned_local_steps != ? LIMIT 1"
    if (
        "target_accuracy" in training
        and ledger.query(uneven, run.run_id, training["local_steps"]).fetchone()
    ):
        return [_TARGET_NOTE]
    return []


def objective_of(run: RunRow) -> Objective:
    objective: Objective = json.loads(run.scenario_json)["training"].get("objective", "above-idle")
    return objective


def device_ids(run: RunRow) -> list[str]:
    return [entry["id"] for entry in json.loads(run.scenario_json)["devices"]]


def _gap_warnings(devices: list[DeviceTotal]) -> list[str]:
    if not (ids := [repr(device.result.id) for device in devices if device.gap]):
        return []
    named = ", ".join(ids[:5]) + (f" and {len(ids) - 5} more" if len(ids) > 5 else "")
    return [f"the total energy has gaps: readings are missing from {named}"]
