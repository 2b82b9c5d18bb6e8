"""The Raspberry Pi 5's power management chip, through `vcgencmd`."""

import re
from pathlib import Path

from fedjoule import InputError
from fedjoule._units import parse_quantity
from fedjoule_agent.drivers import _system
from fedjoule_agent.drivers._base import AbsentError, DriverError, Meter, Reading

_LINE = re.compile(r"(\w+)_([AV]) (?:current|volt)\(\d+\)=(\d+(?:\.\d+)?)[AV]")


class PiPmic(Meter):
    """The sum of the chip's rails, which leave out USB, HATs and NVMe.

    `scale` and `offset` turn that sum into input power, for a board fitted against a supply meter.
    """

    kind = "pi-pmic"
    covers = "board"
    # Each reading starts a program.
    resolution_seconds = 0.5

    def __init__(self, sysfs: Path, scale: float = 1.0, offset: str | float = 0.0) -> None:
        self._scale, self._offset_watts = scale, parse_quantity(offset, "power")
        if not 0 < scale < 10:
            raise InputError(f"scale must be near 1, not {scale}.")
        self._rails = set(_read_rail_watts())

    def read(self) -> Reading:
        rail_watts = _read_rail_watts()
        if missing := self._rails - rail_watts.keys():
            raise DriverError(f"vcgencmd left out the rails {', '.join(sorted(missing))}.")
        if (watts := sum(rail_watts.values())) <= 0:
            raise DriverError("every rail of the PMIC reads zero.")
        return Reading(watts=self._scale * watts + self._offset_watts)


def _read_rail_watts() -> dict[str, float]:
    try:
        answer = _system.run_program("vcgencmd", "pmic_read_adc")
    except DriverError as error:
        if "not registered" not in str(error):
            raise
        answer = ""
    values = {(rail, unit): float(value) for rail, unit, value in _LINE.findall(answer)}
    rail_watts = {
        rail: amperes * values[rail, "V"]
        for (rail, unit), amperes in values.items()
        if unit == "A" and (rail, "V") in values
    }
    if not rail_watts:
        raise AbsentError("vcgencmd reports no rails. Only a Raspberry Pi 5 has this meter.")
    return rail_watts
