"""INA219, INA226 and their kin: one shunt in the board's supply, read through hwmon."""

import re
from pathlib import Path

from fedjoule import InputError
from fedjoule_agent.drivers import _system
from fedjoule_agent.drivers._base import AbsentError, DriverError, Meter, Reading


class Ina2xx(Meter):
    """`device` is the sensor's I2C address, such as "1-0040", where there are several."""

    kind = "ina2xx"
    covers = "board"

    def __init__(self, sysfs: Path, device: str | None = None) -> None:
        self._sysfs, self._device = sysfs, device
        self._power: Path | None = self._locate()

    def read(self) -> Reading:
        # A sensor that drops off the bus may come back under another number.
        power, self._power = self._power or self._locate(), None
        microwatts = _system.read_integer(power)
        self._power = power
        if microwatts <= 0:
            raise DriverError(f"{power} reads {microwatts}. Check the shunt's wiring.")
        return Reading(watts=microwatts / 1e6)

    def _locate(self) -> Path:
        sensors = [
            (folder, (folder / "device").resolve().name)
            for folder in _system.find(self._sysfs, "class/hwmon/hwmon*")
            if re.fullmatch(r"ina2\d\d", _system.optional_text(folder / "name") or "")
        ]
        if not sensors:
            raise AbsentError(f"there is no INA2xx sensor under {self._sysfs / 'class/hwmon'}.")
        chosen = [folder for folder, address in sensors if self._device in (None, address)]
        if len(chosen) != 1:
            addresses = ", ".join(address for _, address in sensors)
            raise InputError(
                f"there are INA2xx sensors at {addresses}. Name the one in the board's supply, "
                'with [meter] driver = "ina2xx" and device = "ADDRESS".'
            )
        return chosen[0] / "power1_input"
