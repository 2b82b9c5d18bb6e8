"""The CPU clock, through Linux's cpufreq. Its files count in kHz."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from fedjoule import InputError
from fedjoule._units import parse_quantity
from fedjoule_agent.drivers import _system
from fedjoule_agent.drivers._base import AbsentError, Cpu, DriverError
from fedjoule_agent.drivers._throttling import ThrottleWatch, has_thermal_cap

# The step between P-states on x86, whose drivers publish no table.
_STEP_KHZ = 100_000
# Newer kernels apply a limit a moment after the write.
_SETTLE_SECONDS = 0.05
_POLL_SECONDS = 0.002


class _Settings(NamedTuple):
    governor: str
    min_khz: int
    max_khz: int
    setspeed_khz: int | None


class _Cluster:
    """The cores that share one clock: a cpufreq policy."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._governor = folder / "scaling_governor"
        self._min = folder / "scaling_min_freq"
        self._max = folder / "scaling_max_freq"
        self._setspeed = folder / "scaling_setspeed"
        self.table_khz = self._read_table()
        governors = _system.optional_text(folder / "scaling_available_governors") or ""
        self._uses_setspeed = "userspace" in governors.split() and self._setspeed.exists()
        self._uncapped_max_khz = self.table_khz[-1]

    def unwritable_file(self) -> Path | None:
        needed = [self._min, self._max]
        if self._uses_setspeed:
            needed += [self._governor, self._setspeed]
        return next((path for path in needed if not _system.is_writable(path)), None)

    def snap_khz(self, khz: float) -> int:
        """The slowest entry that is fast enough."""
        return next((entry for entry in self.table_khz if entry >= khz - 1), self.table_khz[-1])

    def read_settings(self, thermally_capped: bool) -> _Settings:
        # Under a thermal cap the file shows the cap. Writing that back would make it permanent.
        if not thermally_capped:
            self._uncapped_max_khz = _system.read_integer(self._max)
        return _Settings(
            _system.read_text(self._governor),
            _system.read_integer(self._min),
            self._uncapped_max_khz,
            _system.optional_integer(self._setspeed),
        )

    def write_settings(self, settings: _Settings) -> None:
        try:
            self._write_limits(settings.min_khz, settings.max_khz)
        finally:
            if _system.read_text(self._governor) != settings.governor:
                _system.write_value(self._governor, settings.governor)
        if settings.governor == "userspace" and settings.setspeed_khz is not None:
            _system.write_value(self._setspeed, settings.setspeed_khz)

    def request(self, khz: int) -> None:
        if self._uses_setspeed and _system.read_text(self._governor) != "userspace":
            try:
                _system.write_value(self._governor, "userspace")
            except DriverError:
                self._uses_setspeed = False
        if not self._uses_setspeed:
            self._write_limits(khz, khz)
            return
        low, high = _system.read_integer(self._min), _system.read_integer(self._max)
        if not low <= khz <= high:
            self._write_limits(min(low, khz), max(high, khz))
        _system.write_value(self._setspeed, khz)

    def read_back_khz(self) -> int:
        low, high = _system.read_integer(self._min), _system.read_integer(self._max)
        if not self._uses_setspeed:
            return high
        return min(max(_system.read_integer(self._setspeed), low), high)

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
        return sorted({low, high, *range(low + -low % _STEP_KHZ, high, _STEP_KHZ)})


class Cpufreq(Cpu):
    """Every cluster at once. The fastest one's table is the device's, and the others follow it."""

    def __init__(
        self,
        sysfs: Path,
        min_frequency: str | float | None = None,
        max_frequency: str | float | None = None,
    ) -> None:
        self._sysfs = sysfs
        self._clusters = _find_clusters(sysfs)
        self._leader = max(self._clusters, key=lambda cluster: cluster.table_khz[-1])
        table = [1e3 * khz for khz in self._leader.table_khz]
        low = 0 if min_frequency is None else parse_quantity(min_frequency, "frequency")
        high = table[-1] if max_frequency is None else parse_quantity(max_frequency, "frequency")
        self.frequencies_hertz = tuple(f for f in table if low - 1 <= f <= high + 1)
        if not self.frequencies_hertz:
            raise InputError(
                "min_frequency and max_frequency leave no frequency. "
                f"This CPU runs from {table[0] / 1e6:g} to {table[-1] / 1e6:g} MHz."
            )
        locked = next(filter(None, (c.unwritable_file() for c in self._clusters)), None)
        self.controllable = locked is None
        if locked is not None:
            self.problem = f"{locked} cannot be written. {_system.PERMISSION_ADVICE}"
        self._throttling = ThrottleWatch(sysfs)
        self._found: dict[str, _Settings] = {}
        self._requested_khz: int | None = None
        # Notes each maximum now, in case a thermal cap hides it later.
        self._read_settings()

    def set_frequency(self, hertz: float) -> float:
        self.remember()
        self._requested_khz = khz = self._leader.snap_khz(hertz / 1e3)
        for cluster in self._clusters:
            if cluster.folder.name in self._found and _is_online(cluster.folder):
                cluster.request(cluster.snap_khz(khz))
        give_up = time.monotonic() + _SETTLE_SECONDS
        while (actual_khz := self._leader.read_back_khz()) != khz and time.monotonic() < give_up:
            time.sleep(_POLL_SECONDS)
        return 1e3 * actual_khz

    def is_throttled(self) -> bool | None:
        ceiling_khz = _system.optional_integer(self._leader.folder / "scaling_max_freq")
        if (
            self._requested_khz
            and ceiling_khz
            and ceiling_khz < self._requested_khz - _STEP_KHZ / 2
        ):
            return True
        return self._throttling.is_throttled()

    def remember(self) -> Any:
        self._found = self._found or self._read_settings()
        return {name: settings._asdict() for name, settings in self._found.items()}

    def recover(self, remembered: Mapping[str, Any]) -> None:
        self._found = {name: _Settings(**settings) for name, settings in remembered.items()}
        self.restore()
        # The kernel keeps an offline policy's settings for when its cores come back.
        if offline := remembered.keys() - {cluster.folder.name for cluster in self._clusters}:
            raise DriverError(f"the cores of {', '.join(sorted(offline))} are offline.")

    def restore(self) -> None:
        self._requested_khz = None
        failures = []
        for cluster in self._clusters:
            if (settings := self._found.get(cluster.folder.name)) is not None:
                try:
                    cluster.write_settings(settings)
                except DriverError as error:
                    failures.append(error)
        if failures:
            raise failures[0]
        self._found = {}

    def _read_settings(self) -> dict[str, _Settings]:
        capped = bool(has_thermal_cap(self._sysfs))
        return {
            cluster.folder.name: cluster.read_settings(capped)
            for cluster in self._clusters
            if _is_online(cluster.folder)
        }


def _is_online(folder: Path) -> bool:
    """A policy whose cores are all offline refuses every read."""
    return _system.optional_text(folder / "scaling_governor") is not None


def _find_clusters(sysfs: Path) -> list[_Cluster]:
    cpus = sysfs / "devices/system/cpu"
    folders = _system.find(cpus, "cpufreq/policy[0-9]*")
    if not folders:
        raise AbsentError(
            f"there is no cpufreq under {cpus}, as in most virtual machines. "
            "On real hardware, turn frequency scaling on in the firmware and the kernel."
        )
    clusters = [_Cluster(folder) for folder in folders if _is_online(folder)]
    if not clusters:
        raise DriverError(f"no policy under {cpus}/cpufreq can be read.")
    return clusters
