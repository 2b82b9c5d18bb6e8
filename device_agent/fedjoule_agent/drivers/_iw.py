"""Wi-Fi transmit power, power saving and signal, through `iw`."""

import math
import os
import re
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from fedjoule import InputError
from fedjoule._units import parse_quantity
from fedjoule_agent.drivers import _system
from fedjoule_agent.drivers._base import AbsentError, DriverError, Radio
from fedjoule_agent.drivers._decibels import downlink_gain, parse_power_watts, to_dbm, to_watts
from fedjoule_agent.drivers._wifi_rate import median_rate_bps

# No client radiates more. A Raspberry Pi's 31 dBm is only the top of its setting's range.
_HIGHEST_REAL_DBM = 30
_CAP_NET_ADMIN = 1 << 12
# A card with coarse steps might rightly show no smaller change.
_TRIAL_STEP_DB = 3
_READ_BACK_SECONDS = 0.1
# At the very start, since a network's name, which follows, may hold any text.
_ACCESS_POINT = re.compile(r"\A(?:Connected to|Station) ((?:[0-9a-fA-F]{2}:){5}[0-9a-fA-F]{2})")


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
    """A Wi-Fi client. It hears the downlink, whose gain the uplink is taken to share.

    802.11 promises reception down to -82 dBm, which is the default `min_signal`. The default
    `margin` keeps the link above -68 dBm, below which its rate collapses.
    """

    def __init__(
        self,
        sysfs: Path,
        interface: str | None = None,
        access_point_power: str | float = "20 dBm",
        max_power: str | float | None = None,
        set_power: bool | None = None,
        min_signal: str | float = "-82 dBm",
        margin: str = "14 dB",
    ) -> None:
        if interface is None:
            interface = next(iter(wireless_interfaces(sysfs)), None)
        if interface is None:
            raise AbsentError("there is no Wi-Fi interface.")
        if not re.fullmatch(r"\w[\w.-]{0,14}", interface):
            raise InputError(f'interface must be a name such as "wlan0", not {interface!r}.')
        self._interface = interface
        self._access_point_watts = parse_power_watts(access_point_power, "access_point_power")
        self.needed_signal_watts = parse_power_watts(min_signal, "min_signal") * _parse_margin(
            margin
        )
        self._stated_watts = max_power and parse_power_watts(max_power, "max_power")
        self.max_power_watts = self._stated_watts or None
        self.controllable = _may_administer_network() if set_power is None else set_power
        # Power saving can be turned off even in a card that ignores its transmit power.
        self._may_change = self.controllable
        if set_power is False:
            self.problem = "the configuration has [radio] set_power = false."
        elif not self.controllable:
            self.problem = f"setting it needs CAP_NET_ADMIN. {_system.PERMISSION_ADVICE}"
        self._found: dict[str, Any] | None = None
        self._last_request: tuple[int, float] | None = None
        self._is_power_changed = self._is_saving_off = False
        self._has_connected = self._obeys = False
        self._width_hertz = 20e6
        self._iw("info")
        self.read_gain()

    def read_gain(self) -> float | None:
        self.outage = None
        for question in (["link"], ["station", "dump"]):
            try:
                answer = self._iw(*question)
            except DriverError:
                continue
            if answer.startswith("Not connected"):
                self.outage = f"{self._interface} is disconnected. It is used once it connects."
                self.access_point = None
                return None
            if peer := _ACCESS_POINT.search(answer):
                self.access_point = peer[1].lower()
            with suppress(DriverError):
                self._note_connection()
            if signal := re.search(r"^\s*signal:\s*(-?\d+)", answer, re.MULTILINE):
                return downlink_gain(float(signal[1]), self._access_point_watts)
        return None

    def expected_rate_bps(self, signal_watts: float) -> float:
        return median_rate_bps(to_dbm(signal_watts), self._width_hertz)

    def set_power(self, watts: float) -> float:
        # The kernel takes whole dBm from 0 up. Rounding up keeps the planned rate within reach.
        top_dbm = to_dbm(self.max_power_watts) if self.max_power_watts else _HIGHEST_REAL_DBM
        dbm = max(min(math.ceil(to_dbm(max(watts, 1e-3)) - 1e-6), math.floor(top_dbm + 1e-6)), 0)
        if self._last_request is None or self._last_request[0] != dbm:
            if (found := self.remember()) is None:
                raise DriverError(self.problem)
            self._last_request = None
            if found["automatic"] is None:
                # A roam may have changed an automatic power since it was remembered.
                if not self._is_power_changed and (now_dbm := self._read_power_dbm()) is not None:
                    found["dbm"] = now_dbm
                self._find_whether_automatic(found)
            self._set_txpower("fixed", str(100 * dbm))
            shown_dbm = self._read_back_dbm(dbm, found["dbm"])
            self._last_request = dbm, to_watts(dbm if shown_dbm is None else shown_dbm)
        return self._last_request[1]

    def begin_slots(self) -> None:
        # A dozing card hears of its grant only at a later beacon.
        if self._may_change and not self._is_saving_off and self.remember()["power_save"]:
            self._iw("set", "power_save", "off")
            self._is_saving_off = True

    def end_slot(self) -> None:
        self._last_request = None
        if self._found is None or not self._is_power_changed:
            return
        found = self._found
        try:
            if found.get("automatic") is None:
                self._find_whether_automatic(found)
            elif found["automatic"]:
                self._set_txpower("auto")
            if not found["automatic"]:
                self._set_txpower("fixed", str(100 * round(found["dbm"])))
        except DriverError:
            # After a killed agent, a card that refuses every setting is still as it was found.
            if found["dbm"] is None or self._read_power_dbm() != found["dbm"]:
                raise
        self._is_power_changed = False

    def remember(self) -> Any:
        if self._found is None and self._may_change:
            dbm, power_save = self._read_power_dbm(), None
            with suppress(DriverError):
                power_save = self._iw("get", "power_save").strip().endswith("on")
            self._found = {
                "interface": self._interface,
                "dbm": dbm,
                # None until a change finds out. A power that is not shown was never chosen.
                "automatic": True if dbm is None else None,
                "power_save": power_save,
            }
        return self._found

    def recover(self, remembered: Any) -> None:
        self._interface, self._found = remembered["interface"], dict(remembered)
        self._is_power_changed = True
        self._is_saving_off = bool(remembered.get("power_save"))
        self.restore()

    def restore(self) -> None:
        try:
            self.end_slot()
        finally:
            if self._is_saving_off:
                self._iw("set", "power_save", "on")
                self._is_saving_off = False
        self._found = None

    def _find_whether_automatic(self, found: dict[str, Any]) -> None:
        """`iw` does not show it. This asks at once, as a roam may move the automatic power."""
        self._set_txpower("auto")
        found["automatic"] = found["dbm"] in (None, self._read_power_dbm())

    def _read_back_dbm(self, dbm: int, found_dbm: float | None) -> float | None:
        shown_dbm = self._read_power_dbm()
        if self._obeys or found_dbm is None or dbm > found_dbm - _TRIAL_STEP_DB + 1:
            return shown_dbm
        if shown_dbm == found_dbm:
            time.sleep(_READ_BACK_SECONDS)
            shown_dbm = self._read_power_dbm()
        self.trial_watts, self._obeys = None, shown_dbm != found_dbm
        if self._obeys:
            return shown_dbm
        # What such a card shows is a constant in its driver, and not its power.
        self.controllable, self.max_power_watts = False, self._stated_watts or None
        self.problem = (
            f"{self._interface} ignores the setting: asked for {dbm} dBm, it still shows "
            f"{found_dbm:g} dBm. It is planned at a fixed power, which max_power should give."
        )
        raise DriverError(self.problem)

    def _note_connection(self) -> None:
        """Until it has joined a network, a card knows neither its channel nor its power."""
        if self._has_connected:
            return
        info = self._iw("info")
        self._has_connected = True
        if width := re.search(r"width: ([1-9]\d*) MHz", info):
            self._width_hertz = 1e6 * int(width[1])
        if dbm := _power_dbm_in(info):
            self.max_power_watts = self._stated_watts or to_watts(dbm)
            self.trial_watts = to_watts(max(dbm - _TRIAL_STEP_DB, 0))

    def _set_txpower(self, *setting: str) -> None:
        self._iw("set", "txpower", *setting)
        self._is_power_changed = True

    def _read_power_dbm(self) -> float | None:
        return _power_dbm_in(self._iw("info"))

    def _iw(self, *arguments: str) -> str:
        return _system.run_program("iw", "dev", self._interface, *arguments)


def _power_dbm_in(info: str) -> float | None:
    shown = re.search(r"txpower (-?\d+(?:\.\d+)?) dBm", info)
    return float(shown[1]) if shown and 0 <= float(shown[1]) <= _HIGHEST_REAL_DBM else None


def _parse_margin(margin: str) -> float:
    with suppress(InputError):
        if margin.endswith("dB") and 1 <= (ratio := parse_quantity(margin, "gain")) <= 1e6:
            return ratio
    raise InputError(f'margin must be from "0 dB" to "60 dB", not {margin!r}.')


def _may_administer_network() -> bool:
    status = _system.optional_text(Path("/proc/self/status")) or ""
    # Ambient capabilities are the ones that `iw` inherits.
    ambient = re.search(r"CapAmb:\s*([0-9a-f]+)", status)
    return os.geteuid() == 0 or bool(ambient and int(ambient[1], 16) & _CAP_NET_ADMIN)
