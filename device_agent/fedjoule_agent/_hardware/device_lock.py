"""One agent at a time holds a device, and writes down its settings before it changes them."""

import fcntl
import json
import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fedjoule import FedjouleError
from fedjoule_agent._config import DriverChoice
from fedjoule_agent._hardware.detection import build_driver
from fedjoule_agent._state import write_json
from fedjoule_agent.drivers import DriverError, _system
from fedjoule_agent.drivers._base import AwayError

_log = logging.getLogger(__name__)

RECORD_NAME = "restore.json"
_RECORD_VERSION = 1


class DeviceLock:
    """The lock on a device, and the record from which its settings are restored after SIGKILL.

    The record holds an entry for each control in use, by role. An entry that could not be restored
    becomes a debt, which stays in the record and is tried again.
    """

    def __init__(self, sysfs: Path, state_dir: Path) -> None:
        self._sysfs = sysfs
        self._record = state_dir / RECORD_NAME
        self._entries: dict[str, Any] = {}
        self._debts: list[dict[str, Any]] = []
        # The lock is on the sysfs folder itself, which every agent on the device shares whatever
        # its user and its state folder. The kernel drops it when the agent dies.
        self._lock: int | None = os.open(sysfs, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.release()
            raise DriverError(
                f"another fedjoule-agent already holds this device ({sysfs} is locked). "
                "Stop it first, or give this one --emulate."
            ) from None

    def release(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def write_down(self, role: str, choice: DriverChoice, settings: Any) -> None:
        """Raises `DriverError` if the control must not be changed."""
        if settings is None:
            return
        # Through JSON, so that it is a copy, which the driver's later changes do not reach.
        try:
            entry = json.loads(json.dumps(_entry(choice, settings)))
            if self._entries.get(role) != entry:
                self._save({**self._entries, role: entry}, self._debts)
        except (OSError, TypeError, ValueError) as error:
            raise DriverError(
                f"its settings cannot be saved in {self._record} ({error}), so it is left alone. "
                "Set state_dir to a folder that the agent may write."
            ) from None

    def strike_out(self, role: str) -> None:
        if role in self._entries:
            self._save(_without(self._entries, role), self._debts)

    def defer(self, role: str, choice: DriverChoice, settings: Any) -> None:
        """Strike a control out, but for a part that is away, which `pay_debts` restores later."""
        debt = {"role": role, "is_away": True, **_entry(choice, settings)}
        self._save(_without(self._entries, role), [*self._debts, debt])

    def require_restored(self, role: str) -> None:
        """A driver would take what a killed agent left for the device's own settings."""
        if any(debt["role"] == role and not debt.get("is_away") for debt in self._debts):
            raise DriverError(
                "what an earlier agent left has not been restored, so it is left alone. "
                f"To accept it as it is, delete {self._record} and restart the agent."
            )

    def recover(self) -> bool:
        """Undo what a killed agent left, and say whether it left anything. A failure is logged."""
        self._debts = left = self._read_record()
        self.pay_debts(is_first_try=True)
        return bool(left)

    def pay_debts(self, *, is_first_try: bool = False) -> None:
        if not self._debts:
            return
        # The latest first. Cores that were taken offline are then back before their clock's turn.
        unpaid = [rest for debt in self._debts[::-1] if (rest := self._pay(debt, is_first_try))]
        if is_first_try or unpaid[::-1] != self._debts:
            try:
                self._save(self._entries, unpaid[::-1])
            except OSError as error:
                _log.error("%s cannot be updated: %s.", self._record, error.strerror)
                self._debts = unpaid[::-1]

    def _pay(self, debt: dict[str, Any], is_first_try: bool) -> dict[str, Any] | None:
        """What is still owed after a try."""
        role = debt["role"]
        try:
            choice = DriverChoice(debt["driver"], debt["options"])
            build_driver(role, choice, self._sysfs).recover(debt["settings"])
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            _log.warning(
                "The %s's entry in %s is damaged (%s), so check its settings by hand.",
                *(role, self._record, error),
            )
        except (FedjouleError, OSError) as error:
            if is_first_try:
                _log.error(
                    "An earlier agent left the %s changed, and it cannot be restored yet: %s "
                    "The agent goes on, and keeps trying.",
                    *(role, error),
                )
            if isinstance(error, AwayError):
                return debt | {"is_away": True, "settings": error.remembered}
            return debt
        else:
            why = "now that it is back" if debt.get("is_away") else "which an earlier agent left"
            _log.warning("Restored the %s, %s.", role, why)
        return None

    def _read_record(self) -> list[dict[str, Any]]:
        """All that is owed, the oldest first."""
        try:
            record = json.loads(self._record.read_bytes())
            if record["version"] != _RECORD_VERSION:
                raise ValueError(f"its version is {record['version']!r}")
            owed = [(debt["role"], debt) for debt in record.get("debts", [])]
            owed += dict(record["controls"]).items()
            debts, boot_id = [{**entry, "role": role} for role, entry in owed], record["boot_id"]
        except (FileNotFoundError, NotADirectoryError):
            return []
        except (KeyError, TypeError, ValueError) as error:
            kept = self._record.replace(self._record.with_suffix(".damaged"))
            _log.warning(
                "%s cannot be used (%s), and is now %s. An earlier agent may have left the CPU's "
                "governor and limits or the transmit power changed: check them, or reboot.",
                *(self._record, error, kept.name),
            )
            return []
        if boot_id != _boot_id():
            # A reboot has reset the hardware, and someone may have set it up anew since.
            self._record.unlink()
            return []
        return debts

    def _save(self, entries: Mapping[str, Any], debts: list[dict[str, Any]]) -> None:
        if entries or debts:
            record = {"version": _RECORD_VERSION, "boot_id": _boot_id(), "controls": entries}
            write_json(self._record, record | {"debts": debts}, mode=0o600)
        else:
            self._record.unlink(missing_ok=True)
        self._entries, self._debts = dict(entries), debts


def _entry(choice: DriverChoice, settings: Any) -> dict[str, Any]:
    return {"driver": choice.name, "options": dict(choice.options), "settings": settings}


def _without(entries: Mapping[str, Any], role: str) -> dict[str, Any]:
    return {other: entry for other, entry in entries.items() if other != role}


def _boot_id() -> str | None:
    return _system.optional_text(Path("/proc/sys/kernel/random/boot_id"))
