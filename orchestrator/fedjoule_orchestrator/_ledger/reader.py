"""Read the ledger. This works beside a live orchestrator, from any process."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from fedjoule import InputError
from fedjoule._extensions import did_you_mean
from fedjoule_orchestrator._ledger import schema
from fedjoule_orchestrator._ledger.damage import DamagedLedgerError, is_corrupt
from fedjoule_orchestrator._ledger.rows import TABLES, ExchangeRow, Row, RunRow

_Row = TypeVar("_Row", bound=Row)


class LedgerReader:
    """Use an instance from one thread only."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def query(self, sql: str, *parameters: Any) -> sqlite3.Cursor:
        return self._database.execute(sql, parameters)

    def select(self, kind: type[_Row], condition: str, *parameters: Any) -> Iterator[_Row]:
        """`condition` is SQL of our own; values go in `parameters`."""
        row_type: Any = kind
        sql = f"SELECT {', '.join(row_type._fields)} FROM {TABLES[kind]} WHERE {condition}"
        return map(row_type._make, self.query(sql, *parameters))

    def rows(self, kind: type[_Row], run_id: str) -> Iterator[_Row]:
        """A run's rows of a kind that has rounds, in their order."""
        return self.select(kind, "run_id = ? ORDER BY round", run_id)

    def runs(self) -> list[RunRow]:
        """Oldest first."""
        return list(self.select(RunRow, "1 ORDER BY rowid"))

    def run(self, run_id: str) -> RunRow | None:
        return next(self.select(RunRow, "run_id = ?", run_id), None)

    def latest_run(self) -> RunRow | None:
        return next(self.select(RunRow, "1 ORDER BY updated_at DESC LIMIT 1"), None)

    def find_run(self, id_or_name: str) -> RunRow:
        """The run of this id, or else the latest of this name."""
        found = self.run(id_or_name) or next(
            self.select(RunRow, "name = ? ORDER BY rowid DESC LIMIT 1", id_or_name), None
        )
        if found is None:
            known = (word for row in self.runs() for word in (row.run_id, row.name))
            hint = did_you_mean(id_or_name, known)
            raise InputError(f"there is no run {id_or_name!r}{hint}. `fedjoule runs` lists them.")
        return found

    def rounds_completed(self, run_id: str) -> int:
        return (
            self.query("SELECT max(round) FROM rounds WHERE run_id = ?", run_id).fetchone()[0] or 0
        )

    def exchange(self, run_id: str, sequence: int) -> ExchangeRow | None:
        return next(self.select(ExchangeRow, "run_id = ? AND sequence = ?", run_id, sequence), None)

    def last_exchange(self, run_id: str) -> ExchangeRow | None:
        return next(
            self.select(ExchangeRow, "run_id = ? ORDER BY sequence DESC LIMIT 1", run_id), None
        )


@contextmanager
def read_ledger(state_dir: Path, check: schema.Check | None = None) -> Iterator[LedgerReader]:
    """The ledger as it stands at the first read, whatever is written meanwhile."""
    database = schema.connect(state_dir, create=False, read_only=True, check=check)
    try:
        database.execute("BEGIN")
        yield LedgerReader(database)
    except sqlite3.DatabaseError as error:
        if is_corrupt(error):
            raise DamagedLedgerError(state_dir / schema.FILE_NAME, str(error)) from None
        raise InputError(f"{state_dir / schema.FILE_NAME} cannot be read: {error}.") from None
    finally:
        database.close()
