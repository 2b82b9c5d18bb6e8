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

_log = logging.getLogger(__name__)

RECORD_NAME = "restore.json"
_RECORD_VERSION = 1


class DeviceLock:
    """The lock on a device, and the record from which its settings are restored after SIGKILL."""

    def __init__(self, sysfs: Path, state_dir: Path) -> None:
        self._sysfs = sysfs
        self._record = state_dir / RECORD_NAME
        self._entries: dict[str, Any] = {}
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
        entry = {"driver": choice.name, "options": dict(choice.options), "settings": settings}
        if settings is None or self._entries.get(role) == entry:
            return
        try:
            self._save({**self._entries, role: entry})
        except (OSError, TypeError, ValueError) as error:
            raise DriverError(
                f"its settings cannot be saved in {self._record} ({error}), so it is left alone. "
                "Set state_dir to a folder that the agent may write."
            ) from None

    def strike_out(self, role: str) -> None:
        if role in self._entries:
            self._save({other: e for other, e in self._entries.items() if other != role})

    def recover(self) -> bool:
        """Undo what a killed agent left, and say whether it left anything.

        A failure keeps the record and stops the agent, which would take what it found for the
        device's own settings.
        """
        self._entries = left = self._read_record()
        for role, entry in left.items():
            try:
                choice = DriverChoice(entry["driver"], entry["options"])
                build_driver(role, choice, self._sysfs).recover(entry["settings"])
            except (AttributeError, KeyError, TypeError, ValueError) as error:
                _log.warning(
                    "The %s's entry in %s is damaged (%s), so check its settings by hand.",
                    *(role, self._record, error),
                )
            except FedjouleError as error:
                raise DriverError(
                    f"an earlier agent left the {role} changed, and it cannot be restored: {error} "
                    f"To go on without restoring it, delete {self._record}."
                ) from None
            else:
                _log.warning("Restored the %s, which an earlier agent left changed.", role)
            self.strike_out(role)
        return bool(left)

    def _read_record(self) -> dict[str, Any]:
        try:
            record = json.loads(self._record.read_bytes())
            if record["version"] != _RECORD_VERSION:
                raise ValueError(f"its version is {record['version']!r}")
            entries, boot_id = dict(record["controls"]), record["boot_id"]
        except (FileNotFoundError, NotADirectoryError):
            return {}
        except (KeyError, TypeError, ValueError) as error:
            kept = self._record.replace(self._record.with_suffix(".damaged"))
            _log.warning(
                "%s cannot be used (%s), and is now %s. An earlier agent may have left the CPU's "
                "governor and limits or the transmit power changed: check them, or reboot.",
                *(self._record, error, kept.name),
            )
            return {}
        if boot_id != _boot_id():
            # A reboot has reset the hardware, and someone may have set it up anew since.
            self._record.unlink()
            return {}
        return entries

    def _save(self, entries: Mapping[str, Any]) -> None:
        if entries:
            record = {"version": _RECORD_VERSION, "boot_id": _boot_id(), "controls": entries}
            write_json(self._record, record, mode=0o600)
        else:
            self._record.unlink(missing_ok=True)
        self._entries = dict(entries)


def _boot_id() -> str | None:
    return _system.optional_text(Path("/proc/sys/kernel/random/boot_id"))
