"""Enter standby reports in the ledger: each once, in few writes, and in few rows."""

import math
import sqlite3
import time
from contextlib import suppress
from datetime import datetime

from fedjoule import FedjouleError
from fedjoule_orchestrator._ledger.rows import StandbyRow
from fedjoule_orchestrator._ledger.writer import Ledger

_HOUR_SECONDS = 3600
# Past this age, the hours of a day become one row.
HOURLY_SECONDS = 7 * 86400
# Agents keep a report until it is confirmed, so waiting loses none, and spares the disk.
_COMMIT_SECONDS = 4.0


def slot_of(unix_seconds: float) -> int:
    """The start of its hour or, if it is old, of its day in local time."""
    hour = int(unix_seconds // _HOUR_SECONDS) * _HOUR_SECONDS
    return hour if hour >= time.time() - HOURLY_SECONDS else _day_of(hour)


def _day_of(unix_seconds: int) -> int:
    local = datetime.fromtimestamp(unix_seconds)
    return int(local.replace(hour=0, minute=0, second=0, fold=0).timestamp())


class StandbyBook:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        # By device, and then by slot and boot id.
        self._waiting: dict[str, dict[tuple[int, str], StandbyRow]] = {}
        # By device: the boot id and the number of the report that was added last.
        self._latest: dict[str, tuple[str, int]] = {}
        self._commit_at = -math.inf
        # The slots up to this one are days.
        self._merged_slot = -1

    def add(self, row: StandbyRow) -> None:
        """Hold a report for the next commit, unless it has been added before."""
        if row.number > self._latest_number(row.device, row.boot_id):
            self._latest[row.device] = row.boot_id, row.number
            waiting = self._waiting.setdefault(row.device, {})
            held = waiting.get(key := (row.slot, row.boot_id))
            waiting[key] = held.plus(row) if held else row

    def hurry(self) -> None:
        self._commit_at = -math.inf

    def commit_if_due(self) -> bool:
        """Whether all that was added is now in the ledger."""
        if time.monotonic() < self._commit_at:
            return False
        self._commit_at = time.monotonic() + _COMMIT_SECONDS
        return self.commit()

    def commit(self) -> bool:
        try:
            self._ledger.commit(*(row for rows in self._waiting.values() for row in rows.values()))
        except FedjouleError:
            return False
        self._waiting.clear()
        # On a full disk, a later commit tries again.
        with suppress(sqlite3.Error):
            self._merge_an_old_hour()
        return True

    def _latest_number(self, device: str, boot_id: str) -> int:
        latest_boot_id, number = self._latest.get(device, (None, 0))
        if latest_boot_id == boot_id:
            return number
        sql = "SELECT coalesce(max(number), 0) FROM standby WHERE device = ? AND boot_id = ?"
        (number,) = self._ledger.query(sql, device, boot_id).fetchone()
        held = self._waiting.get(device, {}).values()
        return max([number, *(row.number for row in held if row.boot_id == boot_id)])

    def _merge_an_old_hour(self) -> None:
        """One at a time, so that the event loop is never held for long."""
        following = "SELECT min(slot) FROM standby WHERE slot > ? AND slot < ?"
        old = time.time() - HOURLY_SECONDS
        while (slot := self._ledger.query(following, self._merged_slot, old).fetchone()[0]) and (
            slot == _day_of(slot)
        ):
            self._merged_slot = slot
        if slot:
            with self._ledger.transaction():
                rows = list(self._ledger.select(StandbyRow, "slot = ?", slot))
                self._ledger.query("DELETE FROM standby WHERE slot = ?", slot)
                for row in rows:
                    self._ledger.write(row._replace(slot=_day_of(slot)))
