"""INA3221 sensors, with the rails that make up each Jetson's total."""

from pathlib import Path
from typing import NamedTuple

from fedjoule import InputError
from fedjoule_agent.drivers import _system
from fedjoule_agent.drivers._base import AbsentError, DriverError, Meter, Reading
from fedjoule_agent.drivers._shunt import Shunt, assumed_ohms

# Other rails lie inside these, so adding them would count twice.
_JETSON_TOTALS = (
    ("VDD_IN",),  # Xavier NX, Orin NX, Orin Nano
    ("POM_5V_IN",),  # Nano
    ("VDD_GPU_SOC", "VDD_CPU_CV", "VIN_SYS_5V0"),  # AGX Orin
    ("GPU", "CPU", "SOC", "CV", "VDDRQ", "SYS5V"),  # AGX Xavier, as jetson_stats adds them
)
# How a Jetson's rails are named. One of these alone, if it is not a total, is a part of the board.
_JETSON_PREFIXES = ("VDD", "POM_", "VIN_SYS", "GPU", "CPU", "SOC", "CV", "SYS5V")


class _Rail(NamedTuple):
    """Its watts are the product of its files' values and the scale."""

    files: tuple[Path, ...]
    scale: float
    # The shunt by which the kernel reckons. None on a Jetson, whose maker has set it.
    kernel_ohms: float | None = None
    is_default: bool = False

    def read_watts(self, shunt: Shunt) -> float:
        watts = self.scale
        for file in self.files:
            watts *= _system.read_integer(file)
        return shunt.correct(watts, self.kernel_ohms, self.is_default)


class Ina3221(Meter):
    """`rails` names those to add up, on a board that is not a known Jetson.

    `shunt` is the resistance in each of them, where the kernel has not been told it.
    """

    kind = "ina3221"
    covers = "board"

    def __init__(
        self, sysfs: Path, rails: list[str] | None = None, shunt: str | float | None = None
    ) -> None:
        self._sysfs, self._shunt = sysfs, Shunt(self.kind, shunt)
        found = _find_rails(sysfs)
        if not found:
            raise AbsentError(f"there is no INA3221 sensor under {sysfs}.")
        known = next((total for total in _JETSON_TOTALS if found.keys() >= set(total)), ())
        is_alone = len(found) == 1 and not min(found).startswith(_JETSON_PREFIXES)
        self._names = set(rails or known or (found if is_alone else ()))
        if not self._names or not self._names <= found.keys():
            raise InputError(
                f"the INA3221 rails are {', '.join(found)}. Name those that add up to the "
                'board\'s power, with [meter] driver = "ina3221" and rails = ["NAME", ...].'
            )
        self._rails: list[_Rail] | None = [found[name] for name in self._names]
        self.caveat = self._shunt.caveat(any(rail.is_default for rail in self._rails))

    def read(self) -> Reading:
        # A sensor that drops off the bus may come back under another number.
        rails, self._rails = self._rails or self._locate_again(), None
        watts = sum(rail.read_watts(self._shunt) for rail in rails)
        self._rails = rails
        if watts <= 0:
            raise DriverError(f"the rails {', '.join(sorted(self._names))} read {watts:g} W.")
        return Reading(watts=watts)

    def _locate_again(self) -> list[_Rail]:
        found = _find_rails(self._sysfs)
        if gone := self._names - found.keys():
            raise DriverError(f"the INA3221 rails {', '.join(sorted(gone))} have vanished.")
        return [found[name] for name in self._names]


def _find_rails(sysfs: Path) -> dict[str, _Rail]:
    found = []
    for folder in _system.find(sysfs, "class/hwmon/hwmon*"):
        if _system.optional_text(folder / "name") != "ina3221":
            continue
        # Millivolts and milliamperes. Channels 4 to 7 are shunt voltages.
        for channel in (1, 2, 3):
            files = folder / f"in{channel}_input", folder / f"curr{channel}_input"
            label = _system.optional_text(folder / f"in{channel}_label")
            if label or files[1].exists():
                rail = _Rail(files, 1e-6)
                if not (label or "").startswith(_JETSON_PREFIXES):
                    stated = f"device/of_node/*@{channel - 1}/shunt-resistor-micro-ohms"
                    shunt = assumed_ohms(folder, f"shunt{channel}_resistor", stated)
                    rail = _Rail(files, 1e-6, *shunt)
                found.append((label or f"in{channel}", folder / "device", rail))
    # JetPack 4 has a driver of its own, which gives milliwatts.
    for name in _system.find(sysfs, "bus/i2c/drivers/ina3221x/*/iio:device*/rail_name_[0-2]"):
        if label := _system.optional_text(name):
            power = name.with_name(f"in_power{name.name[-1]}_input")
            found.append((label, name.parents[1], _Rail((power,), 1e-3)))
    # Chips with no labels share their channels' names. The I2C address tells those apart.
    labels = [label for label, _, _ in found]
    return {
        label if labels.count(label) == 1 else f"{chip.resolve().name}/{label}": rail
        for label, chip, rail in found
        if label != "NC"
    }
