"""A battery's fuel gauge: the board's power while it discharges, and the charge left."""

from pathlib import Path

from fedjoule_agent.drivers import _system
from fedjoule_agent.drivers._base import AbsentError, DriverError, Meter, Reading


class Battery(Meter):
    kind = "battery"
    covers = "board"
    # Gauges average over seconds.
    resolution_seconds = 2.0

    def __init__(self, sysfs: Path) -> None:
        self._batteries = find_batteries(sysfs)
        if not self._batteries:
            raise AbsentError(f"there is no battery under {sysfs / 'class/power_supply'}.")

    def read(self) -> Reading:
        draining = [b for b in self._batteries if _system.read_text(b / "status") == "Discharging"]
        if not draining:
            raise DriverError("a battery shows the board's power only while it discharges.")
        if (watts := sum(map(_read_watts, draining))) == 0:
            raise DriverError(f"{draining[0]} is discharging, but reads 0 W.")
        return Reading(watts=watts)


def find_batteries(sysfs: Path) -> list[Path]:
    """The system's own. That of a mouse or a keyboard has the scope "Device"."""
    return [
        supply
        for supply in _system.find(sysfs, "class/power_supply/*")
        if _system.optional_text(supply / "type") == "Battery"
        and _system.optional_text(supply / "scope") != "Device"
        and _system.optional_text(supply / "present") != "0"
    ]


def charge_fraction(batteries: list[Path]) -> float | None:
    for unit in ("energy", "charge"):
        levels = [
            (now, full)
            for battery in batteries
            if (now := _system.optional_integer(battery / f"{unit}_now")) is not None
            and (full := _system.optional_integer(battery / f"{unit}_full"))
        ]
        if levels and len(levels) == len(batteries):
            return _clip(sum(now for now, _ in levels) / sum(full for _, full in levels))
    percents = [_system.optional_integer(battery / "capacity") for battery in batteries]
    known = [percent for percent in percents if percent is not None]
    return _clip(sum(known) / len(known) / 100) if known else None


def _clip(fraction: float) -> float:
    return min(max(fraction, 0.0), 1.0)


def _read_watts(battery: Path) -> float:
    # Gauges disagree about the sign of a discharge.
    if microwatts := _system.optional_integer(battery / "power_now"):
        return abs(microwatts) / 1e6
    microvolts = _system.read_integer(battery / "voltage_now")
    return abs(microvolts * _system.read_integer(battery / "current_now")) / 1e12
