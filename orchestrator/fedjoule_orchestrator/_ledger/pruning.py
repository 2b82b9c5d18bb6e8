"""Remove old runs from a state directory, in which an orchestrator may be at work."""

import fcntl
import math
import os
import shutil
import sqlite3
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from fedjoule import FedjouleError
from fedjoule_orchestrator._ledger import schema
from fedjoule_orchestrator._ledger.journal import FOLDER_NAME
from fedjoule_orchestrator._ledger.reader import LedgerReader
from fedjoule_orchestrator._ledger.rows import RunRow

_KEYS = {table: ", ".join(key) for table, key in schema.KEYS.items() if table != "runs"}
# The orchestrator waits while we write, so we write a little at a time, and then stand back.
_ROWS_AT_A_TIME = 500
_PAUSE_FACTOR = 2


@contextmanager
def claim_run(state_dir: Path, run_id: str) -> Iterator[bool]:
    """Keep others from pruning a run that is being resumed. Yields False if another has it."""
    with ExitStack() as stack:
        is_ours = True
        try:
            folder = os.open(state_dir / FOLDER_NAME / run_id, os.O_RDONLY | os.O_DIRECTORY)
            stack.callback(os.close, folder)
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            is_ours = False
        except FileNotFoundError:
            # Without a journal there is nothing to go on from.
            pass
        yield is_ours


def prunable(ledger: LedgerReader, keep: int, older_than_seconds: float | None) -> list[RunRow]:
    """All but the `keep` latest runs, of those last written more than that long ago."""
    runs = list(ledger.select(RunRow, "1 ORDER BY updated_at"))
    # After a restart of the orchestrator, the latest run and those beside it are "interrupted"
    # until their callers are back.
    is_unfinished = bool(runs) and runs[-1].state in ("running", "interrupted")
    expected_from = min(runs[-1].started_at, runs[-1].updated_at) if is_unfinished else math.inf
    now = time.time()
    return [
        run
        for run in runs[: max(len(runs) - keep, 0)]
        if run.state != "running"
        and not (run.state == "interrupted" and run.updated_at >= expected_from)
        and (older_than_seconds is None or now - run.updated_at > older_than_seconds)
    ]


def journal_bytes(state_dir: Path, run_id: str) -> int:
    try:
        return sum(path.stat().st_size for path in (state_dir / FOLDER_NAME / run_id).iterdir())
    except FileNotFoundError:
        return 0


def remove_run(state_dir: Path, run: RunRow, *, dry_run: bool = False) -> bool:
    """False, with nothing removed, if the run has been taken up again since it was read."""
    with claim_run(state_dir, run.run_id) as is_ours, _writing(state_dir) as database:
        if dry_run or not is_ours:
            return is_ours
        # With its own row the run is gone for every reader. The rest can follow at leisure.
        with database:
            unchanged = "run_id = ? AND updated_at = ? AND state != 'running'"
            gone = database.execute(
                f"DELETE FROM runs WHERE {unchanged}", (run.run_id, run.updated_at)
            )
        if gone.rowcount:
            _remove_remains(database, state_dir, run.run_id)
        return bool(gone.rowcount)


def remove_leftovers(state_dir: Path) -> None:
    """Finish what an earlier pruning was cut off in."""
    # A run enters the ledger before anything else of it exists, so list those things first.
    ids = {folder.name for folder in (state_dir / FOLDER_NAME).glob("*/")}
    with _writing(state_dir) as database:
        for table in _KEYS:
            id, following = "", f"SELECT min(run_id) FROM {table} WHERE run_id > ?"
            while id := database.execute(following, (id,)).fetchall()[0][0]:
                ids.add(id)
        for id in ids - {id for (id,) in database.execute("SELECT run_id FROM runs")}:
            _remove_remains(database, state_dir, id)


def _remove_remains(database: sqlite3.Connection, state_dir: Path, run_id: str) -> None:
    # The id is matched against the folders that exist, and never used as a path.
    for folder in (state_dir / FOLDER_NAME).glob("*/"):
        if folder.name == run_id:
            shutil.rmtree(folder)
    for table, key in _KEYS.items():
        some = f"SELECT {key} FROM {table} WHERE run_id = ? LIMIT {_ROWS_AT_A_TIME}"
        removed = _ROWS_AT_A_TIME
        while removed == _ROWS_AT_A_TIME:
            began_at = time.monotonic()
            with database:
                sql = f"DELETE FROM {table} WHERE ({key}) IN ({some})"
                removed = database.execute(sql, (run_id,)).rowcount
            time.sleep(min(_PAUSE_FACTOR * (time.monotonic() - began_at), 0.2))


@contextmanager
def _writing(state_dir: Path) -> Iterator[sqlite3.Connection]:
    with closing(schema.connect(state_dir, create=False)) as database:
        try:
            database.execute("PRAGMA synchronous = NORMAL")
            yield database
        except sqlite3.Error as error:
            path = state_dir / schema.FILE_NAME
            raise FedjouleError(f"{path} cannot be pruned: {error}.") from None
