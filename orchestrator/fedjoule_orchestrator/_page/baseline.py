"""An earlier run of the same job that went flat out to the same target.

To a target, a policy also chooses the work and the bytes. No model says what that is worth, so
only another run can show the whole saving.
"""

import json
from typing import Any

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
        totals = Totals(other.run_id).extended(ledger)
        found = run_summary(ledger, other, totals, totals.devices(device_ids(other)))
        is_alike = found["energy_sources"] == summary["energy_sources"]
        if is_alike and not found["has_gaps"] and found["policies_used"] == [_FLAT_OUT_POLICY]:
            return {key: found[key] for key in ("run_id", "name", "energy_joules")}
    return None


def _job(run: RunRow) -> tuple[object, ...]:
    settings, training = json.loads(run.settings_json), json.loads(run.scenario_json)["training"]
    app = settings.get("app"), settings.get("run_config")
    return *app, training.get("target_accuracy"), device_ids(run)
