"""Wi-Fi transmit power and signal, through `iw`."""

import math
import os
import re
from pathlib import Path
from typing import Any

from fedjoule import InputError
from fedjoule_agent.drivers import _system
from fedjoule_agent.drivers._base import AbsentError, DriverError, Radio
from fedjoule_agent.drivers._decibels import downlink_gain, parse_power_watts, to_dbm, to_watts

# No client radiates more. A Raspberry Pi's 31 dBm is only the top of its setting's range.
_HIGHEST_REAL_DBM = 30
_CAP_NET_ADMIN = 1 << 12


def wireless_interfaces(sysfs: Path) -> list[str]:
    """Their names, with those that are up first."""
    folders = [
        folder
        for folder in _system.find(sysfs, "class/net/*")
        if (folder / "wireless").exists() or (folder / "phy80211").exists()
    ]
    folders.sort(key=lambda folder: _system.optional_text(folder / "operstate") != "up")
    return [folder.name for folder in folders]


class Iw(Radio):
    """A Wi-Fi client. It hears the downlink, whose gain the uplink is taken to share."""

    def __init__(
        self,
        sysfs: Path,
        interface: str | None = None,
        access_point_power: str | float = "20 dBm",
        max_power: str | float | None = None,
        set_power: bool | None = None,
    ) -> None:
        if interface is None:
            interface = next(iter(wireless_interfaces(sysfs)), None)
        if interface is None:
            raise AbsentError("there is no Wi-Fi interface.")
        if not re.fullmatch(r"\w[\w.-]{0,14}", interface):
            raise InputError(f'interface must be a name such as "wlan0", not {interface!r}.')
        self._interface = interface
        self._access_point_watts = parse_power_watts(access_point_power, "access_point_power")
        dbm = self._read_power_dbm()
        if max_power is not None:
            self.max_power_watts = parse_power_watts(max_power, "max_power")
        elif dbm:
            self.max_power_watts = to_watts(dbm)
        self.controllable = _may_administer_network() if set_power is None else set_power
        if set_power is False:
            self.problem = "the configuration has [radio] set_power = false."
        elif not self.controllable:
            self.problem = f"setting it needs CAP_NET_ADMIN. {_system.PERMISSION_ADVICE}"
        self._found: dict[str, Any] | None = None
        self._last_request: tuple[int, float] | None = None
        self._is_changed = False

    def read_gain(self) -> float | None:
        for question in (["link"], ["station", "dump"]):
            try:
                answer = self._iw(*question)
            except DriverError:
                continue
            if signal := re.search(r"^\s*signal:\s*(-?\d+)", answer, re.MULTILINE):
                return downlink_gain(float(signal[1]), self._access_point_watts)
        return None

    def set_power(self, watts: float) -> float:
        # The kernel takes whole dBm from 0 up. Rounding up keeps the planned rate within reach.
        top_dbm = to_dbm(self.max_power_watts) if self.max_power_watts else _HIGHEST_REAL_DBM
        dbm = max(min(math.ceil(to_dbm(max(watts, 1e-3)) - 1e-6), math.floor(top_dbm + 1e-6)), 0)
        if self._last_request is None or self._last_request[0] != dbm:
            self.remember()
            self._last_request = None
            self._iw("set", "txpower", "fixed", str(100 * dbm))
            self._is_changed = True
            shown_dbm = self._read_power_dbm()
            self._last_request = dbm, to_watts(dbm if shown_dbm is None else shown_dbm)
        return self._last_request[1]

    def remember(self) -> Any:
        if self._found is None:
            self._found = {"interface": self._interface, "dbm": self._read_power_dbm()}
        return self._found

    def recover(self, remembered: Any) -> None:
        self._interface, self._found = remembered["interface"], remembered
        self._is_changed = True
        self.restore()

    def restore(self) -> None:
        if self._found is None:
            return
        self._last_request = None
        found_dbm = self._found["dbm"]
        try:
            self._iw("set", "txpower", "auto")
        except DriverError:
            # A card that refused every setting is as it was found. Not all show their power.
            if self._read_power_dbm() != found_dbm or (found_dbm is None and self._is_changed):
                raise
        # `iw` does not show whether a power was automatic. If that gives another, it was not.
        if found_dbm is not None and self._read_power_dbm() != found_dbm:
            self._iw("set", "txpower", "fixed", str(100 * round(found_dbm)))
        self._found, self._is_changed = None, False

    def _read_power_dbm(self) -> float | None:
        shown = re.search(r"txpower (-?\d+(?:\.\d+)?) dBm", self._iw("info"))
        return float(shown[1]) if shown and 0 <= float(shown[1]) <= _HIGHEST_REAL_DBM else None

    def _iw(self, *arguments: str) -> str:
        return _system.run_program("iw", "dev", self._interface, *arguments)


def _may_administer_network() -> bool:
    status = _system.optional_text(Path("/proc/self/status")) or ""
    # Ambient capabilities are the ones that `iw` inherits.
    ambient = re.search(r"CapAmb:\s*([0-9a-f]+)", status)
    return os.geteuid() == 0 or bool(ambient and int(ambient[1], 16) & _CAP_NET_ADMIN)
