"""An earlier run of the same job that went flat out to the same target.

To a target, a policy also chooses the work and the bytes. No model says what that is worth, so
only another run can show the whole saving.
"""

import json
from typing import Any

from fedjoule._model import saving
from fedjoule._units import format_quantity
from fedjoule_orchestrator._ledger.reader import LedgerReader
from fedjoule_orchestrator._ledger.results import device_ids
from fedjoule_orchestrator._ledger.rows import RunRow
from fedjoule_orchestrator._ledger.summary import run_summary
from fedjoule_orchestrator._ledger.totals import Totals

_FLAT_OUT_POLICY = "governor"
_MOST_RUNS_TRIED = 20


def baseline_of(
    ledger: LedgerReader, run: RunRow, summary: dict[str, Any]
) -> dict[str, Any] | None:
    """Both must be whole, and have their energy from the same sources."""
    if run.ending != "target" or summary["has_gaps"] or summary["policy"] == _FLAT_OUT_POLICY:
        return None
    earlier = """state = 'completed' AND ended = 'target' AND policy = ?
        AND rowid < (SELECT rowid FROM runs WHERE run_id = ?) ORDER BY rowid DESC LIMIT ?"""
    for other in list(
        ledger.select(RunRow, earlier, _FLAT_OUT_POLICY, run.run_id, _MOST_RUNS_TRIED)
    ):
        if _job(other) != _job(run):
            continue
        found = _summary(ledger, other)
        is_alike = found["energy_sources"] == summary["energy_sources"]
        if is_alike and not found["has_gaps"] and found["policies_used"] == [_FLAT_OUT_POLICY]:
            return {key: found[key] for key in ("run_id", "name", "energy_joules")}
    return None


def baseline_note(ledger: LedgerReader, run: RunRow) -> str | None:
    """The whole saving in a sentence, where the ledger has a run to compare with."""
    if run.ending != "target":
        return None
    summary = _summary(ledger, run)
    if not (baseline := baseline_of(ledger, run, summary)):
        return None
    if (share := saving(summary["energy_joules"], baseline["energy_joules"])) is None:
        return None
    return (
        f"Counting work and bytes too, this run used {abs(share):.0%} "
        f"{'less' if share >= 0 else 'more'} in total than the flat-out run "
        f"{baseline['name'] or baseline['run_id']!r}, which reached the same target on "
        f"{format_quantity(baseline['energy_joules'], 'energy')} "
        f"({', '.join(summary['energy_sources'])})"
    )


def _summary(ledger: LedgerReader, run: RunRow) -> dict[str, Any]:
    totals = Totals(run.run_id).extended(ledger)
    return run_summary(ledger, run, totals, totals.devices(device_ids(run)))


def _job(run: RunRow) -> tuple[object, ...]:
    settings, training = json.loads(run.settings_json), json.loads(run.scenario_json)["training"]
    app = settings.get("app"), settings.get("run_config")
    return *app, training.get("target_accuracy"), device_ids(run)
