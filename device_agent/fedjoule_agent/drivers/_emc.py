"""A Jetson's memory clock: that of its external memory controller (EMC). Its files count in Hz.

The files are those that NVIDIA's `jetson_clocks` writes and jetson_stats reads. They are in
debugfs, which only root may enter. A Thor has a devfreq device in their place.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fedjoule_agent.drivers import _system
from fedjoule_agent.drivers._base import AbsentError, DriverError
from fedjoule_agent.drivers._devfreq import Devfreq
from fedjoule_agent.drivers._knob import Knob, integers_in
from fedjoule_agent.drivers._power_mode import read_power_mode


class _Files(NamedTuple):
    """Under kernel/debug."""

    request: str
    rate: str
    lowest: str
    highest: str
    # In kHz.
    table: str
    # Each must be 1 for the request to hold. Not every board has the later ones.
    locks: tuple[str, ...]


_LAYOUTS = (
    # TX2, Xavier and Orin. An Orin's bandwidth manager overrides the lock unless it is halted.
    _Files(
        request="bpmp/debug/clk/emc/rate",
        rate="bpmp/debug/clk/emc/rate",
        lowest="bpmp/debug/clk/emc/min_rate",
        highest="bpmp/debug/clk/emc/max_rate",
        table="bpmp/debug/emc/possible_rates",
        locks=("bpmp/debug/clk/emc/mrq_rate_locked", "bpmp/debug/bwmgr/bwmgr_halt"),
    ),
    # Nano and TX1.
    _Files(
        request="clk/override.emc/clk_update_rate",
        rate="clk/override.emc/clk_rate",
        lowest="tegra_bwmgr/emc_min_rate",
        highest="tegra_bwmgr/emc_max_rate",
        table="clk/emc/clk_possible_rates",
        locks=("clk/override.emc/clk_state",),
    ),
)
# The power mode's cap, up to JetPack 5 and from 6. Zero is none.
_CAPS = ("kernel/nvpmodel_emc_cap/emc_iso_cap", "kernel/nvpmodel_clk_cap/emc")
_VALUES_WITHOUT_A_TABLE = 6
_TITLE, _FIELD = "The memory's clock", "memory_frequency_hertz"


class Emc(Knob):
    title, field = _TITLE, _FIELD

    def __init__(self, sysfs: Path) -> None:
        self._sysfs, debug = sysfs, sysfs / "kernel/debug"
        files = next((each for each in _LAYOUTS if os.path.lexists(debug / each.locks[0])), None)
        if files is None:
            if debug.exists() and not os.access(debug, os.X_OK, effective_ids=True):
                raise DriverError(f"only root may enter {debug}. Run the agent as root.")
            raise AbsentError(f"there is no memory clock under {debug}. Is debugfs mounted there?")
        self._request, self._rate = debug / files.request, debug / files.rate
        self._locks = [debug / lock for lock in files.locks if (debug / lock).exists()]
        self._found: dict[str, Any] | None = None
        table = [1000 * khz for khz in integers_in(_system.optional_text(debug / files.table))]
        low = _system.optional_integer(debug / files.lowest) or min(table, default=0)
        high = _system.optional_integer(debug / files.highest) or max(table, default=0)
        if not 0 < low <= high:
            raise DriverError(f"{debug / files.highest} and its neighbours give no range of rates.")
        high = max(min([high, *_caps_hertz(sysfs)]), low)
        self.values = tuple(float(hertz) for hertz in table if low <= hertz <= high)
        if not self.values:
            # The firmware rounds a request up to a rate that it has.
            self.is_continuous = True
            rates = np.linspace(low, high, _VALUES_WITHOUT_A_TABLE).round()
            self.values = tuple(np.unique(rates).tolist())
        self._require_writable([self._request, *self._locks])

    def set_value(self, value: float) -> float:
        self.remember()
        for lock in self._locks:
            if _system.read_integer(lock) != 1:
                _system.write_value(lock, 1)
        # The power mode may have changed since the start.
        mode = read_power_mode(self._sysfs)
        cap_hertz = (mode.max_of("EMC") if mode else None) or value
        _system.write_value(self._request, self._snap(min(value, cap_hertz)))
        return float(_system.read_integer(self._rate))

    def remember(self) -> Any:
        self._found = self._found or {
            "hertz": _system.read_integer(self._rate),
            "locks": {lock.name: _system.read_integer(lock) for lock in self._locks},
        }
        return self._found

    def recover(self, remembered: Mapping[str, Any]) -> None:
        self._found = {"hertz": int(remembered["hertz"]), "locks": dict(remembered["locks"])}
        self.restore()

    def restore(self) -> None:
        if self._found is None:
            return
        try:
            if _system.read_integer(self._rate) != self._found["hertz"]:
                _system.write_value(self._request, self._found["hertz"])
        finally:
            for lock in reversed(self._locks):
                if (found := self._found["locks"].get(lock.name, 0)) != _system.read_integer(lock):
                    _system.write_value(lock, found)
        self._found = None


class EmcDevfreq(Devfreq):
    title, field = _TITLE, _FIELD

    def __init__(self, sysfs: Path) -> None:
        if not (folder := sysfs / "class/devfreq/bwmgr").exists():
            raise AbsentError(f"there is no {folder}.")
        super().__init__(sysfs, folder, "EMC")


def _caps_hertz(sysfs: Path) -> list[int]:
    mode = read_power_mode(sysfs)
    caps = [mode and mode.max_of("EMC"), *(_system.optional_integer(sysfs / cap) for cap in _CAPS)]
    return [hertz for hertz in caps if hertz and hertz > 0]
