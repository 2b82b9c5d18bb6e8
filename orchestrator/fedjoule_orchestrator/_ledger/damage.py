"""Find damage in a ledger before anything is built on it."""

import json
import shlex
import sqlite3
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from fedjoule import InputError
from fedjoule_orchestrator._ledger.checksums import is_intact, suspect_rows
from fedjoule_orchestrator._ledger.journal import is_whole_in
from fedjoule_orchestrator._ledger.rows import TABLES, DeviceRoundRow, EnergyRow, StandbyRow

# Past this size, opening stays quick by leaving out the indices and most of the devices' rows.
THOROUGH_BYTES = 32 * 2**20
_LATEST_DEVICE_ROWS = 100_000
# SQLite's default, which no ledger changes.
PAGE_BYTES = 4096
_CODES_OF_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class DamagedLedgerError(InputError):
    def __init__(self, path: Path, cause: str) -> None:
        self.cause = " ".join(cause.split())[:200]
        super().__init__(
            f"{path} is damaged: {self.cause}. With the orchestrator stopped, run "
            f"`fedjoule repair {shlex.quote(str(path.parent))}`, which saves what can be read and "
            "keeps the damaged file. Or restore a backup."
        )


def is_corrupt(error: Exception) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in _CODES_OF_DAMAGE


def means_damage(error: Exception) -> bool:
    """At opening, so does a missing table or column, and text that is not UTF-8."""
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR)
    return code == sqlite3.SQLITE_ERROR or is_corrupt(error)


def check_size(path: Path, *, may_be_new: bool) -> None:
    """Before SQLite opens it: that reads a missing end as zeros, and an empty file as a new one."""
    size_bytes, log = path.stat().st_size, path.with_name(f"{path.name}-wal")
    if not size_bytes and not may_be_new:
        raise DamagedLedgerError(path, "it is empty")
    # While there is a log, that may hold the page that a checkpoint was cut off in.
    if size_bytes % PAGE_BYTES and not _size_of(log):
        raise DamagedLedgerError(path, f"it is cut short, at {size_bytes:,} bytes")


def check_structure(database: sqlite3.Connection, path: Path, *, is_thorough: bool) -> None:
    pragma = "integrity_check" if is_thorough else "quick_check"
    (finding,) = database.execute(f"PRAGMA {pragma}(1)").fetchall()[0]
    if finding != "ok":
        raise DamagedLedgerError(path, finding.removeprefix("*** in database main ***"))


def check_rows(database: sqlite3.Connection, path: Path, *, is_thorough: bool) -> None:
    for kind, table in TABLES.items():
        fields: Sequence[str] = kind._fields  # type: ignore[attr-defined]
        sql = f"SELECT {', '.join(fields)}, checksum FROM {table}"
        if kind in (DeviceRoundRow, EnergyRow) and not is_thorough:
            latest = "SELECT run_id FROM runs ORDER BY updated_at DESC LIMIT 1"
            sql += f" WHERE run_id = ({latest}) LIMIT {_LATEST_DEVICE_ROWS}"
        elif kind is StandbyRow and not is_thorough:
            sql += f" ORDER BY slot DESC LIMIT {_LATEST_DEVICE_ROWS}"
        for row in suspect_rows(database, kind, sql):
            if not is_sound(kind, row[:-1], row[-1]):
                raise DamagedLedgerError(path, f"a row of its table {table!r} has been altered")


def check_resumable_runs(database: sqlite3.Connection, path: Path) -> None:
    """Pages of different ages can each be sound. A run that goes on needs all of its past."""
    gaps = """SELECT
        (SELECT coalesce(max(round), 0) FROM rounds WHERE run_id = :id),
        (SELECT count(*) FROM rounds WHERE run_id = :id),
        (SELECT count(DISTINCT round) FROM parts WHERE run_id = :id),
        coalesce(max(rounds_completed), 0), coalesce(max(sequence), 0) - count(*)
        FROM exchanges WHERE run_id = :id"""
    for (id,) in database.execute("SELECT run_id FROM runs WHERE state != 'completed'").fetchall():
        if is_whole_in(path.parent, id):
            last, rounds, with_parts, exchanged, missing = database.execute(
                gaps, {"id": id}
            ).fetchall()[0]
            # The run may have been pruned since it was listed, and be half gone.
            is_listed = database.execute("SELECT 1 FROM runs WHERE run_id = ?", (id,)).fetchall()
            if is_listed and (missing or not exchanged <= last == rounds == with_parts):
                raise DamagedLedgerError(path, f"some rows of run {id} are missing")


def is_sound(kind: Any, values: Sequence[Any], checksum: object) -> bool:
    if not is_intact(kind, values, checksum):
        return False
    return checksum is not None or _are_json(
        value for name, value in zip(kind._fields, values, strict=True) if name.endswith("_json")
    )


def _are_json(texts: Iterable[str | None]) -> bool:
    try:
        for text in filter(None, texts):
            json.loads(text)
    except ValueError:
        return False
    return True


def _size_of(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0
