"""Make the ledger and the journal agree again, when each may have lost its last moments."""

import logging
import sqlite3
from contextlib import suppress

from fedjoule_orchestrator._ledger.journal import Journal
from fedjoule_orchestrator._ledger.reader import LedgerReader
from fedjoule_orchestrator._ledger.rows import EventRow, ExchangeRow, RunRow
from fedjoule_orchestrator._ledger.writer import Ledger

_log = logging.getLogger(__name__)


def reconcile(ledger: Ledger, journal: Journal) -> None:
    """Take each unfinished run back to the last exchange that both have. Call it at the start."""
    runs = list(ledger.select(RunRow, "state != 'completed' ORDER BY updated_at"))
    for run in runs:
        if (synced := journal.synced(run.run_id)) is None:
            continue
        last = ledger.last_exchange(run.run_id)
        kept = recorded = last.sequence if last else 0
        synced = min(synced, recorded)
        in_doubt = "run_id = ? AND sequence > ? ORDER BY sequence"
        for row in list(ledger.select(ExchangeRow, in_doubt, run.run_id, synced)):
            if not journal.has(row):
                kept = row.sequence - 1
                break
        # Some disks say that they have synced before they have.
        was_active = run is runs[-1] or run.state == "running"
        while was_active and kept <= synced and _is_lost(ledger, journal, run, kept):
            kept -= 1
        # On a full disk, the next start tries again.
        with suppress(OSError, sqlite3.OperationalError):
            if kept < recorded:
                with ledger.transaction():
                    cause = f"the journal lost exchange {kept + 1}, as in a power cut"
                    if not rewind(ledger, run, kept, cause):
                        continue
                ledger.sync()
                _log.warning("run %s: %s, so it goes back to before that", run.run_id, cause)
            journal.go_on_after(run.run_id, kept)


def rewind(ledger: Ledger, run: RunRow, sequence: int, cause: str) -> bool:
    """Forget what followed this exchange, but for the energy and the time, which were spent.

    Returns False, with nothing done, if the exchange does not say which round it belongs to.
    """
    kept = ledger.exchange(run.run_id, sequence)
    rounds = kept.rounds_completed if kept else 0
    if rounds is None:
        return False
    ledger.query("DELETE FROM exchanges WHERE run_id = ? AND sequence > ?", run.run_id, sequence)
    for table in ("rounds", "parts", "evaluations"):
        ledger.query(f"DELETE FROM {table} WHERE run_id = ? AND round > ?", run.run_id, rounds)
    text = f"{cause}, so the run goes on after round {rounds}"
    ledger.write(EventRow(run.run_id, rounds + 1, run.elapsed_seconds, "resumed", text))
    return True


def _is_lost(ledger: LedgerReader, journal: Journal, run: RunRow, sequence: int) -> bool:
    row = ledger.exchange(run.run_id, sequence)
    return row is not None and not journal.has(row)
