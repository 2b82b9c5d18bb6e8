"""The energy counters of Intel and AMD processors (RAPL)."""

import re
import time
from pathlib import Path

from fedjoule import InputError
from fedjoule_agent.drivers import _system
from fedjoule_agent.drivers._base import AbsentError, LostCountError, Meter, Reading

# A step back that would mean more than this is a reset, as after a suspend, and not a wrap.
_IMPOSSIBLE_WATTS = 2000


class Rapl(Meter):
    """The packages and their memory, or with `domain = "psys"` the whole platform.

    Domains nest: psys holds the packages, which hold the cores. Only disjoint ones are added.
    """

    kind = "rapl"
    resolution_seconds = 0.01

    def __init__(self, sysfs: Path, domain: str = "package") -> None:
        if domain not in ("package", "psys"):
            raise InputError(f'domain must be "package" or "psys", not {domain!r}.')
        zones = _find_zones(sysfs, domain)
        if not zones and domain == "package":
            domain, zones = "psys", _find_zones(sysfs, "psys")
        if not zones:
            raise AbsentError(f"there is no RAPL zone under {sysfs / 'class/powercap'}.")
        self.covers = "cpu" if domain == "package" else "board"
        self._counters = [zone / "energy_uj" for zone in zones]
        self._last_microjoules: list[int] | None = None
        self._last_time = time.monotonic()
        self._total_microjoules = 0

    def read(self) -> Reading:
        now = [_system.read_integer(counter) for counter in self._counters]
        before, self._last_microjoules = self._last_microjoules or now, now
        then, self._last_time = self._last_time, time.monotonic()
        self._total_microjoules += sum(
            new - old if new >= old else _wrapped_step(counter, new - old, self._last_time - then)
            for counter, old, new in zip(self._counters, before, now, strict=True)
        )
        return Reading(joules=self._total_microjoules / 1e6)


def _wrapped_step(counter: Path, step_microjoules: int, seconds: float) -> int:
    size = _system.optional_integer(counter.with_name("max_energy_range_uj"))
    if size is None or not 0 <= size + step_microjoules <= _IMPOSSIBLE_WATTS * 1e6 * (seconds + 1):
        raise LostCountError(f"{counter} ran backwards, by an amount that no wrap explains.")
    return size + step_microjoules


def _find_zones(sysfs: Path, domain: str) -> list[Path]:
    # The pattern leaves out intel-rapl-mmio, which repeats the package.
    powercap = sysfs / "class/powercap"
    folders = _system.find(powercap, "intel-rapl:*") + _system.find(
        powercap, "intel-rapl:*/intel-rapl:*"
    )
    names = {
        folder: _system.optional_text(folder / "name") or ""
        for folder in {folder.name: folder for folder in folders}.values()
    }
    if domain == "psys":
        return [zone for zone, name in names.items() if name == "psys"][:1]
    packages: list[Path] = []
    for zone, name in names.items():
        if match := re.fullmatch(r"(package-\d+)(-die-\d+)?", name):
            dies = [other for other in packages if names[other].startswith(f"{match[1]}-die")]
            if not any(_is_mirror(zone, die) for die in dies):
                packages.append(zone)
    inside = tuple(f"{package.name}:" for package in packages)
    return packages + [
        z for z, name in names.items() if name == "dram" and z.name.startswith(inside)
    ]


def _is_mirror(zone: Path, other: Path) -> bool:
    """Some processors show one counter once for each die."""
    first, between, last = (
        _system.optional_integer(folder / "energy_uj") for folder in (other, zone, other)
    )
    return None not in (first, between, last) and (first or 0) <= (between or 0) <= (last or 0)
