"""Write the ledger. One orchestrator at a time owns a state directory."""

import contextlib
import fcntl
import math
import sqlite3
import threading
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import IO, Any

from fedjoule import InputError
from fedjoule._errors import ResumableError
from fedjoule_orchestrator._ledger import schema
from fedjoule_orchestrator._ledger.checksums import checksum
from fedjoule_orchestrator._ledger.damage import DamagedLedgerError, is_corrupt
from fedjoule_orchestrator._ledger.reader import LedgerReader
from fedjoule_orchestrator._ledger.rows import (
    TABLES,
    EnergyRow,
    EvaluationRow,
    Row,
    RunRow,
    StandbyRow,
)
from fedjoule_orchestrator._ledger.syncing import sync_path

# Given up when the disk fills, so that there is room to record why the run stopped.
_SPARE_BYTES = 2**20
_CHECKPOINT_SECONDS = 1.0
_LAST_RESORT_PAGES = 10_000
# A large fleet's energy is written while its replies come in, so that little is left for the round.
_MOST_HELD_ROWS = 400
_CHANGING_RUN_FIELDS = ("state", "ended", "error", "updated_at", "policy", "elapsed_seconds")
# Rows that are written again: the condition that finds one, and the fields that may change.
_CHANGING: dict[type, tuple[str, tuple[str, ...]]] = {
    RunRow: ("run_id = ?", _CHANGING_RUN_FIELDS),
    EvaluationRow: ("run_id = ? AND round = ?", EvaluationRow._fields[2:]),
    StandbyRow: ("slot = ? AND device = ? AND boot_id = ?", StandbyRow._fields[3:]),
}


class StorageError(ResumableError):
    """The state directory took no more. What was committed before is whole."""


class Ledger(LedgerReader):
    def __init__(self, state_dir: Path) -> None:
        self.state_dir = state_dir
        # Each is told the rows of every commit, less energy that the ledger already had.
        self.listeners: list[Callable[[Sequence[Row]], None]] = []
        self._waiting: list[Row] = []
        self._spare = state_dir / schema.SPARE_NAME
        self._lock = lock_state(state_dir)
        try:
            super().__init__(schema.connect(state_dir, create=True, check="quick"))
        except InputError:
            self._lock.close()
            raise
        # A checkpoint waits for the disk, which can take seconds. In a commit that would hold up
        # grants and leases, so a thread makes them, and SQLite's own come only as a last resort.
        self._database.execute(f"PRAGMA wal_autocheckpoint = {_LAST_RESORT_PAGES}")
        self._is_closing = threading.Event()
        self._checkpointer = threading.Thread(target=self._keep_checkpointing, daemon=True)
        self._checkpointer.start()
        self.set_space_aside()

    def add(self, rows: Iterable[Row]) -> None:
        """Hold rows for the next commit. They outlast one that fails."""
        batches_before = len(self._waiting) // _MOST_HELD_ROWS
        self._waiting.extend(rows)
        # Not for every row, as it would be on a full disk.
        if len(self._waiting) // _MOST_HELD_ROWS > batches_before:
            self.catch_up()

    def has_report(self, row: EnergyRow) -> bool:
        """Whether this row's report is stored or held, in its own round or in a later one."""
        name = (row.device, row.boot_id, row.number)
        held = (each for each in self._waiting if isinstance(each, EnergyRow))
        if any((each.device, each.boot_id, each.number) == name for each in held):
            return True
        # Asked apart, the first goes straight to its row and the second has few to look at.
        sql = "run_id = ? AND round {} ? AND device = ? AND boot_id = ? AND number = ? LIMIT 1"
        values = (row.run_id, row.round, *name)
        return any(any(self.select(EnergyRow, sql.format(sign), *values)) for sign in "=>")

    def commit(self, *rows: Row) -> None:
        """Write these rows and those held, all or none."""
        if not (rows or self._waiting):
            return
        try:
            with self._database:
                written = [row for row in (*self._waiting, *rows) if self.write(row)]
        except sqlite3.Error as error:
            if is_corrupt(error):
                raise DamagedLedgerError(self.state_dir / schema.FILE_NAME, str(error)) from None
            raise self.storage_error(str(error)) from None
        self._waiting.clear()
        for listener in self.listeners:
            listener(written)

    def catch_up(self) -> bool:
        """Write the rows that are held. False if that fails, which a run's own commit reports."""
        try:
            self.commit()
        except (StorageError, DamagedLedgerError):
            return False
        return True

    def transaction(self) -> contextlib.AbstractContextManager[object]:
        """For changes of which no listener is told, made with `query` and `write`."""
        return self._database

    def write(self, row: Row) -> bool:
        """Within a transaction. Returns False for energy that the ledger already had."""
        kind = type(row)
        if kind in _CHANGING:
            row = self._merged(row)
        # SQLite stores NaN as NULL too, and Python takes ten times as long to pass it a None.
        values = [math.nan if value is None else value for value in row]
        added = self._database.execute(_INSERTS[kind], (*values, checksum(kind, row))).rowcount
        return added > 0 or kind in _CHANGING

    def sync(self) -> None:
        """Wait until every commit so far is on the disk. Any thread may call this."""
        with contextlib.suppress(OSError):
            sync_path(self.state_dir / f"{schema.FILE_NAME}-wal")

    def set_space_aside(self) -> None:
        with contextlib.suppress(OSError):
            if not self._spare.exists() or self._spare.stat().st_size < _SPARE_BYTES:
                self._spare.write_bytes(bytes(_SPARE_BYTES))

    def give_up_spare(self) -> None:
        """Only for a run's ending: a run that went on would use the room up."""
        with contextlib.suppress(OSError):
            self._spare.unlink()

    def storage_error(self, cause: str) -> StorageError:
        return StorageError(
            f"the orchestrator cannot write to {self.state_dir}: {cause}. The ledger is whole up "
            "to the last round. Free some space, then"
        )

    def close(self) -> None:
        self._is_closing.set()
        self._checkpointer.join()
        self._database.close()
        self._lock.close()

    def _merged(self, row: Any) -> Any:
        """The stored row, with each changing field that this one has a value for, or added."""
        condition, changing = _CHANGING[type(row)]
        for stored in list(self.select(type(row), condition, *row[: condition.count("?")])):
            if isinstance(stored, StandbyRow):
                return stored.plus(row)
            values = ((name, getattr(row, name)) for name in changing)
            return stored._replace(**{name: v for name, v in values if v is not None and v == v})
        return row

    def _keep_checkpointing(self) -> None:
        with contextlib.closing(sqlite3.connect(self.state_dir / schema.FILE_NAME)) as database:
            while not self._is_closing.wait(_CHECKPOINT_SECONDS):
                # A full disk shows in the next commit.
                with contextlib.suppress(sqlite3.Error):
                    database.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()


def lock_state(state_dir: Path) -> IO[str]:
    """The state is the caller's alone until it closes this file."""
    try:
        state_dir.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as on_failure:
            lock = on_failure.enter_context((state_dir / "lock").open("w"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            on_failure.pop_all()
    except BlockingIOError:
        raise InputError(f"another orchestrator is using the state in {state_dir}.") from None
    except OSError as error:
        raise InputError(f"--state {state_dir} cannot be written: {error.strerror}.") from None
    return lock


def _insert(kind: Any) -> str:
    columns = (*kind._fields, "checksum")
    sql = (
        f"INSERT INTO {TABLES[kind]} ({', '.join(columns)}) VALUES ({','.join('?' * len(columns))})"
    )
    if kind in _CHANGING:
        changes = ", ".join(
            f"{name} = excluded.{name}" for name in (*_CHANGING[kind][1], "checksum")
        )
        # The same checksum again would count as an edit by hand.
        return f"{sql} ON CONFLICT DO UPDATE SET {changes} WHERE checksum IS NOT excluded.checksum"
    # An agent sends a report again until it is confirmed.
    return f"{sql} ON CONFLICT DO NOTHING" if kind is EnergyRow else sql


_INSERTS = {kind: _insert(kind) for kind in TABLES}
