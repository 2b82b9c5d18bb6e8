"""Build a new ledger from what can be read of a damaged one, which is kept."""

import io
import os
import shutil
import sqlite3
import tempfile
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

from fedjoule import FedjouleError
from fedjoule_orchestrator._ledger import schema
from fedjoule_orchestrator._ledger.damage import DamagedLedgerError, is_sound
from fedjoule_orchestrator._ledger.journal import Journal
from fedjoule_orchestrator._ledger.power_cut import rewind
from fedjoule_orchestrator._ledger.reader import LedgerReader, read_ledger
from fedjoule_orchestrator._ledger.repair.pages import Pages, Record
from fedjoule_orchestrator._ledger.rows import TABLES, EventRow, ExchangeRow, RoundRow, RunRow
from fedjoule_orchestrator._ledger.syncing import sync_path
from fedjoule_orchestrator._ledger.writer import Ledger, lock_state

_WARNING = "the ledger has been repaired since, so some of this run's records may be missing"


class SavedRun(NamedTuple):
    run_id: str
    name: str
    state: str
    rounds_kept: int
    can_resume: bool


class Repair(NamedTuple):
    damage: str
    runs: list[SavedRun]
    # Other rows name these runs, but their own entries are lost.
    lost_run_ids: list[str]
    # Where the damaged files are now. None after a dry run.
    damaged_dir: Path | None


def repair_ledger(state_dir: Path, *, dry_run: bool = False) -> Repair | None:
    """None if a check of every row finds no damage."""
    try:
        with read_ledger(state_dir, check="all"):
            return None
    except DamagedLedgerError as error:
        damage = error.cause
    with (
        lock_state(state_dir),
        tempfile.TemporaryDirectory(".new", "ledger-", state_dir) as scratch,
    ):
        journal = Journal(state_dir, None)
        try:
            with closing(Ledger(Path(scratch))) as ledger, ledger.transaction():
                _copy_sound_rows(state_dir / schema.FILE_NAME, ledger)
                _restore_entries(ledger, journal)
                lost_ids = _remove_orphans(ledger)
                runs = [_settle(ledger, journal, run) for run in ledger.runs()]
        except sqlite3.Error as error:
            raise FedjouleError(
                f"a new ledger cannot be written in {state_dir}: {error}."
            ) from None
        if dry_run:
            return Repair(damage, runs, lost_ids, None)
        for run in runs:
            if not run.can_resume:
                journal.discard(run.run_id)
        return Repair(damage, runs, lost_ids, _swap_in(Path(scratch), state_dir))


def _copy_sound_rows(path: Path, ledger: Ledger) -> None:
    layouts, log_path = schema.layouts(), path.with_name(f"{path.name}-wal")
    with ExitStack() as files:
        log = files.enter_context(log_path.open("rb")) if log_path.exists() else io.BytesIO()
        for record in Pages(files.enter_context(path.open("rb")), log).records():
            for kind, table in TABLES.items():
                if (columns := layouts[table].get(len(record.values))) and _copy(
                    record, kind, columns, ledger
                ):
                    break


def _copy(record: Record, kind: Any, columns: list[str], ledger: Ledger) -> bool:
    """A page does not say whose it is, so a record belongs to the table that it fits."""
    named = dict(zip(columns, record.values, strict=True))
    if not is_sound(kind, [named.get(field) for field in kind._fields], named.get("checksum")):
        return False

    def insert(values: dict[str, Any]) -> int:
        sql = f"INSERT OR IGNORE INTO {TABLES[kind]} ({', '.join(values)})"
        return ledger.query(
            f"{sql} VALUES ({','.join('?' * len(values))})", *values.values()
        ).rowcount

    # A rowid keeps the order of writing. No checksum covers it, so a damaged one may be in the way.
    if record.rowid is None or not insert(named | {"rowid": record.rowid}):
        insert(named)
    return True


def _restore_entries(ledger: Ledger, journal: Journal) -> None:
    for run in sorted(journal.entries(), key=lambda run: run.started_at):
        if ledger.run(run.run_id) is None:
            rounds = ledger.rows(RoundRow, run.run_id)
            seconds = max((row.start_seconds + row.duration_seconds for row in rounds), default=0.0)
            ended = run._replace(elapsed_seconds=seconds, updated_at=run.started_at + seconds)
            ledger.write(ended._replace(state="interrupted"))


def _remove_orphans(ledger: Ledger) -> list[str]:
    lost: set[str] = set()
    for table in schema.KEYS:
        orphans = f"FROM {table} WHERE run_id NOT IN (SELECT run_id FROM runs)"
        lost |= {id for (id,) in ledger.query(f"SELECT DISTINCT run_id {orphans}")}
        ledger.query(f"DELETE {orphans}")
    for table, other in (("rounds", "parts"), ("parts", "rounds")):
        ledger.query(
            f"DELETE FROM {table} WHERE (run_id, round) NOT IN (SELECT run_id, round FROM {other})"
        )
    return sorted(lost)


def _settle(ledger: Ledger, journal: Journal, run: RunRow) -> SavedRun:
    """A run that has its journal goes back to before its first gap. Others keep all they have."""
    can_resume = run.state != "completed" and journal.is_whole(run.run_id)
    if can_resume:
        rounds = _unbroken(ledger, "rounds", "round", run.run_id)
        exchanges = _unbroken(ledger, "exchanges", "sequence", run.run_id)
        fitting = "run_id = ? AND sequence <= ? AND coalesce(rounds_completed, 0) <= ?"
        rows = ledger.select(ExchangeRow, fitting, run.run_id, exchanges, rounds)
        last = max((row.sequence for row in rows), default=0)
        if not rewind(ledger, run, last, "the ledger was repaired"):
            # Rows of version 1 cannot be taken back, so they serve only if none is missing.
            can_resume = rounds == ledger.rounds_completed(run.run_id)
            can_resume &= not journal.has_file(run.run_id, last + 1)
    ledger.write(EventRow(run.run_id, 1, 0.0, "warning", _WARNING))
    (kept,) = ledger.query("SELECT count(*) FROM rounds WHERE run_id = ?", run.run_id).fetchone()
    return SavedRun(run.run_id, run.name, run.state, kept, can_resume)


def _unbroken(ledger: LedgerReader, table: str, column: str, run_id: str) -> int:
    """How far the column counts from 1 without a gap."""
    numbers = {n for (n,) in ledger.query(f"SELECT {column} FROM {table} WHERE run_id = ?", run_id)}
    return min(set(range(1, len(numbers) + 2)) - numbers) - 1


def _swap_in(new_dir: Path, state_dir: Path) -> Path:
    """At no moment is there no ledger, which would be taken for a fresh start."""
    kept = Path(tempfile.mkdtemp(prefix=time.strftime("damaged-%Y%m%d-"), dir=state_dir))
    old, new = state_dir / schema.FILE_NAME, new_dir / schema.FILE_NAME
    try:
        os.link(old, kept / old.name)
    except OSError:
        shutil.copy2(old, kept)
    # Root may repair the ledger of a service that has a user of its own.
    shutil.copymode(old, new)
    with suppress(OSError):
        os.chown(new, old.stat().st_uid, old.stat().st_gid)
    sync_path(new)
    for beside in state_dir.glob(f"{old.name}-*"):
        beside.replace(kept / beside.name)
    sync_path(kept)
    sync_path(state_dir)
    new.replace(old)
    sync_path(state_dir)
    return kept
