"""Add a run up from the ledger."""

import json
from collections import defaultdict

from fedjoule._result import DeviceEnergy, DeviceResult, RoundResult, RunResult, combined_source
from fedjoule._types import PHASES
from fedjoule_orchestrator._ledger.reader import LedgerReader
from fedjoule_orchestrator._ledger.rows import EvaluationRow, EventRow, RoundRow, RunRow

_NOMA_NOTE = (
    "NOMA ran as simultaneous uploads, each paced at its planned rate; its decoding is emulated"
)


def run_result(ledger: LedgerReader, run: RunRow) -> RunResult:
    """The result so far, for a run in any state."""
    rounds = list(ledger.rows(RoundRow, run.run_id))
    accuracies = {
        row.round: row.accuracy
        for row in ledger.rows(EvaluationRow, run.run_id)
        if row.accuracy is not None
    }
    events = list(ledger.rows(EventRow, run.run_id))
    devices = _device_results(ledger, run)
    delivered = _delivered(ledger, run.run_id)
    readings = [device.energy_joules for device in devices if device.energy_joules is not None]
    warnings = [event.text for event in events if event.kind in ("warning", "fallback", "short")]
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
        flat_out_joules=sum(row.flat_out_joules for row in rounds) or None,
        short_of_devices=any(event.kind == "short" for event in events),
        warnings=list(dict.fromkeys(warnings)) + _gap_warnings(devices),
        notes=[_NOMA_NOTE] if any(row.access == "noma" for row in rounds) else [],
    )


def _delivered(ledger: LedgerReader, run_id: str) -> dict[int, list[DeviceEnergy]]:
    by_round = defaultdict(list)
    for round, device, joules in ledger.query(
        """SELECT round, device, (
               SELECT sum(joules) FROM energy
               WHERE run_id = parts.run_id AND round = parts.round AND device = parts.device
           ) FROM parts WHERE run_id = ? AND failure IS NULL ORDER BY rowid""",
        run_id,
    ):
        by_round[round].append(DeviceEnergy(device, joules))
    return by_round


def _device_results(ledger: LedgerReader, run: RunRow) -> list[DeviceResult]:
    planned = dict(
        ledger.query(
            """SELECT device, sum(planned_compute_joules + planned_upload_joules
               + planned_idle_joules) FROM parts WHERE run_id = ? GROUP BY device""",
            run.run_id,
        )
    )
    sums = defaultdict(list)
    for device, *figures in ledger.query(
        """SELECT device, phase, source, covers, sum(joules), sum(above_idle_joules), sum(seconds),
           sum(seconds * coverage), max(unresolved) FROM energy WHERE run_id = ?
           GROUP BY device, phase, source, covers""",
        run.run_id,
    ):
        sums[device].append(figures)
    results = []
    for device in (entry["id"] for entry in json.loads(run.scenario_json)["devices"]):
        if device not in sums:
            if device in planned:
                missing = DeviceResult(
                    id=device,
                    planned_joules=planned[device],
                    energy_joules=None,
                    energy_source=None,
                )
                results.append(missing)
            continue
        phases, sources, covers, joules, above, seconds, read, unresolved = zip(
            *sums[device], strict=True
        )
        by_phase: dict[str, float] = defaultdict(float)
        for phase, value in zip(phases, joules, strict=True):
            if value is not None:
                by_phase[phase] += value
        known_above = [value for value in above if value is not None]
        too_short = {phase for phase, flag in zip(phases, unresolved, strict=True) if flag}
        results.append(
            DeviceResult(
                id=device,
                planned_joules=planned.get(device, 0.0),
                energy_joules=sum(by_phase.values()) if by_phase else None,
                energy_source=combined_source(sources) if by_phase else None,
                above_idle_joules=sum(known_above) if known_above else None,
                phase_joules={phase: by_phase[phase] for phase in PHASES if phase in by_phase},
                meter_covers=combined_source(covers),
                meter_coverage=min(sum(read) / sum(seconds), 1.0) if sum(seconds) else None,
                unresolved_phases=[phase for phase in PHASES if phase in too_short],
            )
        )
    return results


def has_gaps(device: DeviceResult) -> bool:
    """Whether this device's total leaves out energy that no meter saw."""
    return device.energy_joules is None or (device.meter_coverage or 0) < 0.995


def _gap_warnings(devices: list[DeviceResult]) -> list[str]:
    if not (ids := [repr(device.id) for device in devices if has_gaps(device)]):
        return []
    named = ", ".join(ids[:5]) + (f" and {len(ids) - 5} more" if len(ids) > 5 else "")
    return [f"the total energy has gaps: readings are missing from {named}"]
