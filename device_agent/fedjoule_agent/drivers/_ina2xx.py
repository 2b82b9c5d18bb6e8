"""INA219, INA226 and their kin: one shunt in the board's supply, read through hwmon."""

import re
from pathlib import Path
from typing import NamedTuple

from fedjoule import InputError
from fedjoule_agent.drivers import _system
from fedjoule_agent.drivers._base import AbsentError, DriverError, Meter, Reading
from fedjoule_agent.drivers._shunt import Shunt, assumed_ohms

# I2C has no way to find a chip by itself.
BINDING_ADVICE = (
    "bind it, as in `echo ina219 0x40 | sudo tee /sys/bus/i2c/devices/i2c-1/new_device`"
)
# The most that each chip can see over its shunt. More current than that reads as just that.
_FULL_SCALE_MILLIVOLTS = {"ina219": 320, "ina220": 320, "ina226": 82, "ina230": 82, "ina231": 82}


class _Sensor(NamedTuple):
    folder: Path
    full_scale_millivolts: int | None
    kernel_ohms: float
    is_default: bool


class Ina2xx(Meter):
    """`device` is the sensor's I2C address, such as "1-0040", where there are several.

    `shunt` is the resistance in the supply, where the kernel has not been told it.
    """

    kind = "ina2xx"
    covers = "board"

    def __init__(
        self, sysfs: Path, device: str | None = None, shunt: str | float | None = None
    ) -> None:
        self._sysfs, self._device, self._shunt = sysfs, device, Shunt(self.kind, shunt)
        self._sensor: _Sensor | None = self._locate()

    def read(self) -> Reading:
        # A sensor that drops off the bus may come back under another number.
        sensor, self._sensor = self._sensor or self._locate(), None
        power = sensor.folder / "power1_input"
        microwatts = _system.read_integer(power)
        self._sensor = sensor
        if microwatts <= 0:
            raise DriverError(f"{power} reads {microwatts}. Check the shunt's wiring.")
        if most := sensor.full_scale_millivolts:
            millivolts = _system.optional_integer(sensor.folder / "in0_input") or 0
            if abs(millivolts) >= most:
                raise DriverError(
                    f"the sensor is at its limit of {most} mV over the shunt, so it reads too "
                    "little. Fit a smaller shunt."
                )
        watts = self._shunt.correct(microwatts / 1e6, sensor.kernel_ohms, sensor.is_default)
        return Reading(watts=watts)

    def _locate(self) -> _Sensor:
        sensors = [
            (folder, name, (folder / "device").resolve().name)
            for folder in _system.find(self._sysfs, "class/hwmon/hwmon*")
            if re.fullmatch(r"ina2\d\d", name := _system.optional_text(folder / "name") or "")
        ]
        if not sensors:
            raise AbsentError(
                f"there is no INA2xx sensor under {self._sysfs / 'class/hwmon'}. If one is wired "
                f"up, {BINDING_ADVICE}."
            )
        chosen = [sensor for sensor in sensors if self._device in (None, sensor[2])]
        if len(chosen) != 1:
            addresses = ", ".join(address for _, _, address in sensors)
            raise InputError(
                f"there are INA2xx sensors at {addresses}. Name the one in the board's supply, "
                'with [meter] driver = "ina2xx" and device = "ADDRESS".'
            )
        folder, name, _ = chosen[0]
        ohms, is_default = assumed_ohms(folder, "shunt_resistor", "device/of_node/shunt-resistor")
        self.caveat = self._shunt.caveat(is_default)
        return _Sensor(folder, _FULL_SCALE_MILLIVOLTS.get(name), ohms, is_default)
