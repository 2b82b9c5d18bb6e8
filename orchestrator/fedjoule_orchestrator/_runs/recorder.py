"""One run's clock, its entries in the ledger, and its news for whoever follows it."""

import asyncio
import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Self

from fedjoule_orchestrator._ledger.rows import EventKind, EventRow, Row, RunRow, RunState
from fedjoule_orchestrator._ledger.writer import Ledger, StorageError
from fedjoule_proto.v1 import operator_pb2 as pb

_log = logging.getLogger(__name__)

# A large fleet in trouble would otherwise say the same thing a thousand times a round.
_MOST_EVENTS_OF_A_KIND = 200


class RunRecorder:
    def __init__(self, run_id: str, ledger: Ledger) -> None:
        self.run_id = run_id
        self.rounds_completed = 0
        self.news: asyncio.Queue[pb.RunEvent] = asyncio.Queue()
        self._ledger = ledger
        self._row: RunRow | None = None
        self._early_events: list[EventRow] = []
        self._said: dict[EventKind, set[str]] = {}
        self._stopped_at_seconds = 0.0
        self._has_told_of_deadline = False
        self._zero_at: float | None = None

    @classmethod
    def of(cls, row: RunRow, ledger: Ledger) -> Self:
        """For a run that is in the ledger, and is not in progress."""
        recorder = cls(row.run_id, ledger)
        recorder._row, recorder._stopped_at_seconds = row, row.elapsed_seconds
        recorder.rounds_completed = ledger.rounds_completed(row.run_id)
        return recorder

    @property
    def is_open(self) -> bool:
        """Whether the run is in the ledger. One that is refused at its start never is."""
        return self._row is not None

    @property
    def row(self) -> RunRow:
        assert self._row is not None
        return self._row

    def open(self, row: RunRow) -> None:
        self._ledger.commit(row, *self._early_events)
        self._row, self._stopped_at_seconds = row, row.elapsed_seconds

    def close(self, state: RunState, error: str, ended: str | None = None) -> None:
        _log.info("run %s: %s", self.run_id, f"{state}: {error}" if error else state)
        try:
            self.commit(state=state, error=error, ended=ended)
        except StorageError:
            self._ledger.give_up_spare()
            self.commit(state=state, error=error, ended=ended)

    def note_stop(self, by: str) -> None:
        """In the ledger, so that the stop outlasts a restart."""
        if not self.row.is_stopping:
            self.record("stopped", f"{by or 'an operator'} has asked this run to stop")
            self.commit(ended="stopped")

    def complete_round(self, summary: pb.RoundSummary) -> None:
        self.rounds_completed = summary.round
        self.news.put_nowait(pb.RunEvent(round=summary))

    @contextmanager
    def storing(self) -> Iterator[None]:
        """An `OSError` meanwhile means that the state directory took no more."""
        try:
            yield
        except OSError as error:
            raise self.storage_error(error) from None

    @contextmanager
    def watching_deadline(self) -> Iterator[None]:
        """Say so if the deadline passes meanwhile."""
        left_seconds, timer = self.row.deadline_seconds - self.elapsed_seconds, None
        if self.is_ticking and left_seconds > 0:
            loop = asyncio.get_running_loop()
            timer = loop.call_later(left_seconds, self._tell_of_deadline)
        try:
            yield
        finally:
            if timer:
                timer.cancel()

    def _tell_of_deadline(self) -> None:
        # Each pushed task watches for itself.
        if not self._has_told_of_deadline:
            self._has_told_of_deadline = True
            self.tell("the deadline has passed")

    def count_updates(self) -> int:
        """How many the run's rounds have had."""
        sql = "SELECT count(*) FROM parts WHERE run_id = ? AND failure IS NULL"
        return int(self._ledger.query(sql, self.run_id).fetchone()[0])

    @property
    def is_ticking(self) -> bool:
        return self._zero_at is not None

    @property
    def elapsed_seconds(self) -> float:
        if self._zero_at is None:
            return self._stopped_at_seconds
        return time.monotonic() - self._zero_at

    def start_clock(self, at_seconds: float | None = None) -> None:
        if self._zero_at is None:
            self._zero_at = time.monotonic() - (at_seconds or self._stopped_at_seconds)

    def storage_error(self, error: OSError) -> StorageError:
        return self._ledger.storage_error(error.strerror or str(error))

    def hold(self, rows: Iterable[Row]) -> None:
        """For the next commit."""
        self._ledger.add(rows)

    def commit(self, *rows: Row, **changes: Any) -> None:
        """Write these rows with the run's own, in which `changes` are made."""
        row = self.row._replace(updated_at=time.time(), **changes)
        self._ledger.commit(*rows, row)
        self._row = row

    def record(
        self, kind: EventKind, text: str, *, tell: bool = True, ends_resuming: bool = False
    ) -> None:
        """Enter an event in the ledger. The same warning is entered once."""
        if kind in ("warning", "short") and not ends_resuming:
            said = self._said.setdefault(kind, set())
            if text in said or len(said) >= _MOST_EVENTS_OF_A_KIND:
                return
            said.add(text)
        event = EventRow(self.run_id, self.rounds_completed + 1, self.elapsed_seconds, kind, text)
        if self.is_open:
            self._ledger.add([event])
        else:
            self._early_events.append(event)
        if tell:
            is_warning = kind not in ("policy", "resumed", "stopped")
            self.tell(text, is_warning=is_warning, ends_resuming=ends_resuming)

    def tell(self, text: str, *, is_warning: bool = False, **fields: Any) -> None:
        """`fields` are those of a `Notice`."""
        _log.log(logging.WARNING if is_warning else logging.INFO, "run %s: %s", self.run_id, text)
        notice = pb.Notice(text=text, is_warning=is_warning, **fields)
        self.news.put_nowait(pb.RunEvent(notice=notice))
