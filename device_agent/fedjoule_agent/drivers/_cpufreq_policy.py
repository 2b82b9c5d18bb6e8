"""One cpufreq policy: the cores that share a clock. Its files count in kHz.

The limit files show the limits in force. Under a passing cap, from heat or from the firmware, that
hides what the user set, and a write would replace it for good. So wherever there is a `userspace`
governor the limits are never written, and the clock moves within them.
"""

import logging
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from fedjoule_agent.drivers import _system
from fedjoule_agent.drivers._base import DriverError

_log = logging.getLogger(__name__)

# The step between P-states on x86, whose drivers publish no table.
STEP_KHZ = 100_000
# Newer kernels apply a limit a moment after the write.
_SETTLE_SECONDS = 0.05
_POLL_SECONDS = 0.002


class Settings(NamedTuple):
    """A policy as it was found. The limits are None where they are left alone."""

    governor: str
    min_khz: int | None
    max_khz: int | None
    setspeed_khz: int | None
    # The governor's own files, by their path from the folder of all policies.
    tunables: Mapping[str, str] = {}


class Policy:
    def __init__(self, folder: Path, cap_khz: int | None) -> None:
        self.folder = folder
        self._governor = folder / "scaling_governor"
        self._min = folder / "scaling_min_freq"
        self._max = folder / "scaling_max_freq"
        self._setspeed = folder / "scaling_setspeed"
        table = self._read_table()
        self.table_khz = [khz for khz in table if khz <= (cap_khz or khz)] or table[:1]
        governors = _system.optional_text(folder / "scaling_available_governors") or ""
        self.uses_setspeed = "userspace" in governors.split() and self._setspeed.exists()

    def unwritable_file(self) -> Path | None:
        needed = [self._min, self._max]
        if self.uses_setspeed:
            needed += [self._governor, self._setspeed]
        return next((path for path in needed if not _system.is_writable(path)), None)

    def snap_khz(self, khz: float) -> int:
        """The slowest entry that is fast enough."""
        return next((entry for entry in self.table_khz if entry >= khz - 1), self.table_khz[-1])

    def read_limits_khz(self) -> tuple[int, int]:
        return _system.read_integer(self._min), _system.read_integer(self._max)

    def read_settings(self, limits_khz: tuple[int, int] | None) -> Settings:
        governor = _system.read_text(self._governor)
        # Leaving a governor resets its tunables. Each policy has its own, or all share one set.
        tunables = {
            str(file.relative_to(self.folder.parent)): value
            for folder in (self.folder, self.folder.parent)
            for file in _system.find(folder / governor, "*")
            if _system.is_writable(file) and (value := _system.optional_text(file))
        }
        low, high = limits_khz or (None, None)
        return Settings(governor, low, high, _system.optional_integer(self._setspeed), tunables)

    def write_settings(self, settings: Settings) -> None:
        try:
            if settings.min_khz is not None and settings.max_khz is not None:
                self._write_limits(settings.min_khz, settings.max_khz)
        finally:
            if _system.read_text(self._governor) != settings.governor:
                _system.write_value(self._governor, settings.governor)
        if settings.governor == "userspace" and settings.setspeed_khz is not None:
            _system.write_value(self._setspeed, settings.setspeed_khz)
        # One threshold may be refused until another has moved, so each gets a second turn.
        for name, value in settings.tunables.items():
            with suppress(DriverError):
                self._write_tunable(name, value)
        for name, value in settings.tunables.items():
            self._write_tunable(name, value)

    def take_governor(self) -> None:
        """Where the kernel refuses it, the limits have to do instead."""
        if self.uses_setspeed and _system.read_text(self._governor) != "userspace":
            try:
                _system.write_value(self._governor, "userspace")
            except DriverError:
                self.uses_setspeed = False

    def set_speed(self, khz: int) -> int:
        """Through the governor. Returns the clock that results."""
        low, high = self.read_limits_khz()
        _system.write_value(self._setspeed, self._within(khz, low, high))
        return min(max(_system.read_integer(self._setspeed), low), high)

    def pin(self, khz: int, low_khz: int, high_khz: int) -> int:
        """Through the limits, within those that were found. Returns the clock that results."""
        khz = self._within(khz, low_khz, high_khz)
        if khz <= _system.read_integer(self._max):
            _system.write_value(self._min, khz)
        _system.write_value(self._max, khz)
        # Under a cap the maximum stays lower, and old kernels refuse a minimum above it.
        clock_khz = min(self._settled_max_khz(lambda shown: shown == khz), khz)
        _system.write_value(self._min, clock_khz)
        return clock_khz

    def own_max_khz(self, shown_khz: int) -> int:
        """The maximum to put back. A cap that is not the user's stays when the limit is raised."""
        top_khz = self.table_khz[-1]
        if shown_khz >= top_khz:
            return shown_khz
        _system.write_value(self._max, top_khz)
        if self._settled_max_khz(lambda now: now > shown_khz) > shown_khz:
            return shown_khz
        _log.warning(
            "The platform caps %s at %g MHz, which hides any limit of your own. "
            "Its maximum will be put back as %g MHz.",
            *(self.folder.name, shown_khz / 1e3, top_khz / 1e3),
        )
        return top_khz

    def _within(self, khz: int, low_khz: int, high_khz: int) -> int:
        entries = [entry for entry in self.table_khz if low_khz <= entry <= high_khz] or [high_khz]
        return next((entry for entry in entries if entry >= khz), entries[-1])

    def _settled_max_khz(self, is_settled: Callable[[int], bool]) -> int:
        give_up = time.monotonic() + _SETTLE_SECONDS
        while not is_settled(khz := _system.read_integer(self._max)) and time.monotonic() < give_up:
            time.sleep(_POLL_SECONDS)
        return khz

    def _write_tunable(self, name: str, value: str) -> None:
        if _system.optional_text(file := self.folder.parent / name) != value:
            _system.write_value(file, value)

    def _write_limits(self, low_khz: int, high_khz: int) -> None:
        # In an order that never puts the minimum above the maximum.
        writes = [(self._min, low_khz), (self._max, high_khz)]
        if low_khz > _system.read_integer(self._max):
            writes.reverse()
        for path, khz in writes:
            _system.write_value(path, khz)

    def _read_table(self) -> list[int]:
        listed = _system.optional_text(self.folder / "scaling_available_frequencies") or ""
        if table := {int(word) for word in listed.split() if word.isdecimal()} - {0}:
            return sorted(table)
        low = _system.read_integer(self.folder / "cpuinfo_min_freq")
        high = _system.read_integer(self.folder / "cpuinfo_max_freq")
        if not 0 < low <= high:
            raise DriverError(f"{self.folder} gives a range of {low} to {high} kHz.")
        return sorted({low, high, *range(low + -low % STEP_KHZ, high, STEP_KHZ)})


def is_online(folder: Path) -> bool:
    """A policy whose cores are all offline refuses every read, or on old kernels lists no core."""
    has_cores = _system.optional_text(folder / "affected_cpus") != ""
    return has_cores and _system.optional_text(folder / "scaling_governor") is not None
