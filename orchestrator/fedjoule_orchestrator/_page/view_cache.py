"""Keep the views of a few runs up to date, at a cost that does not grow with their length."""

import threading
import time
import zlib
from functools import lru_cache
from pathlib import Path

from fedjoule._planning import Advice
from fedjoule_orchestrator._advice import run_advice
from fedjoule_orchestrator._ledger.reader import LedgerReader
from fedjoule_orchestrator._ledger.rows import RunRow
from fedjoule_orchestrator._ledger.totals import EVERY_ROUND, Totals
from fedjoule_orchestrator._page.views import encode, run_view

_MOST_RUNS = 4
# Reports on the latest rounds still come in, so those are summed anew each time.
_OPEN_ROUNDS = 2
# Looking for late reports reads the whole run, so it gets this share of the time at most.
_AUDIT_SHARE = 0.01


class _CachedView:
    def __init__(self, run_id: str) -> None:
        self.lock = threading.Lock()
        self._settled = Totals(run_id)
        self._audit_at = 0.0
        self._state = ""
        self._drawn_from: object = None
        self._stamp, self._view = "", b""
        self._advised_from: object = None
        self._advice = Advice()

    def view(self, ledger: LedgerReader, run: RunRow) -> tuple[str, bytes]:
        if run.state != self._state or time.monotonic() >= self._audit_at:
            self._audit(ledger)
        self._state = run.state
        self._settle(ledger)
        # Half a round's energy would look like a departure from the plan.
        is_running = run.state == "running"
        last_round = ledger.rounds_completed(run.run_id) if is_running else EVERY_ROUND
        open_rows, events = ledger.query(
            """SELECT (SELECT count(*) FROM energy WHERE run_id = ? AND round > ? AND round <= ?),
                      (SELECT max(rowid) FROM events WHERE run_id = ?)""",
            run.run_id,
            self._settled.through_round,
            last_round,
            run.run_id,
        ).fetchone()
        basis = (run, self._settled.through_round, self._settled.energy_rows + open_rows, events)
        if basis != self._drawn_from:
            totals = self._settled.extended(ledger, last_round)
            self._view = encode(run_view(ledger, run, totals, self._advise(ledger, run, totals)))
            self._stamp, self._drawn_from = f"{zlib.crc32(self._view):x}", basis
        return self._stamp, self._view

    def _advise(self, ledger: LedgerReader, run: RunRow, totals: Totals) -> Advice:
        """Planning takes time, so a run in progress is weighed again as its rounds double."""
        done = len(totals.round_parts)
        basis = (run.state, done.bit_length(), totals.policy_changes[-1:])
        if basis != self._advised_from:
            self._advice, self._advised_from = run_advice(ledger, run), basis
        return self._advice

    def _settle(self, ledger: LedgerReader) -> None:
        done = ledger.rounds_completed(self._settled.run_id)
        self._settled = self._settled.extended(ledger, done - _OPEN_ROUNDS)

    def _audit(self, ledger: LedgerReader) -> None:
        began_at = time.monotonic()
        if not self._settled.is_current(ledger):
            self._settled = Totals(self._settled.run_id)
            self._settle(ledger)
        self._audit_at = began_at + (time.monotonic() - began_at) / _AUDIT_SHARE


@lru_cache(_MOST_RUNS)
def _cached_view(state_dir: Path, run_id: str, started_at: float) -> _CachedView:
    return _CachedView(run_id)


def current_view(state_dir: Path, ledger: LedgerReader, run: RunRow) -> tuple[str, bytes]:
    """A stamp that changes with the view, and the view as JSON. All viewers share the work."""
    cached = _cached_view(state_dir, run.run_id, run.started_at)
    with cached.lock:
        return cached.view(ledger, run)
