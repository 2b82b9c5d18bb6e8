"""A current sensor measures the voltage over a resistor, whose size the kernel has to be told."""

import re
from contextlib import suppress
from pathlib import Path

from fedjoule import InputError
from fedjoule_agent.drivers import _system
from fedjoule_agent.drivers._base import DriverError

_KERNEL_DEFAULT_OHMS = 0.01
# Most breakout boards have ten times the default, and then a board of 1 W or more reads above this.
_SUSPECT_WATTS = 10.0
_RESISTANCE = re.compile(r"(\d*\.?\d+(?:e-?\d+)?)\s*([muµμ]?)(?:[ΩΩ]|[Oo]hms?)")
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6}


def assumed_ohms(sensor: Path, file: str, stated_in: str) -> tuple[float, bool]:
    """The shunt by which the kernel reckons, and whether that is merely its default.

    `file` shows it in µΩ. `stated_in` matches the device tree's property, where a board has one.
    """
    stated = None
    with suppress(OSError, StopIteration):
        stated = int.from_bytes(next(sensor.glob(stated_in)).read_bytes())
    shown = _system.optional_integer(sensor / file)
    ohms = micro_ohms / 1e6 if (micro_ohms := shown or stated) else _KERNEL_DEFAULT_OHMS
    return ohms, shown is not None and stated is None and ohms == _KERNEL_DEFAULT_OHMS


class Shunt:
    """The resistor that the configuration names. Readings are rescaled, so sysfs stays as it is."""

    def __init__(self, driver: str, resistance: str | float | None) -> None:
        self._ohms = None if resistance is None else _parse_ohms(resistance)
        self._advice = (
            "The kernel assumes its default shunt of 10 mΩ. Most sensor boards have 100 mΩ "
            "(marked R100), and then read ten times too high. Give yours under [meter], with "
            f'driver = "{driver}" and shunt = "100 mohm", or "10 mohm" for R010.'
        )
        self._suspect_watts: float | None = None

    def caveat(self, is_default: bool) -> str | None:
        return self._advice if is_default and self._ohms is None else None

    def correct(self, watts: float, kernel_ohms: float | None, is_default: bool) -> float:
        """The true power. Once a default shunt has given itself away, no reading is passed on."""
        if self._ohms is not None and kernel_ohms is not None:
            return watts * kernel_ohms / self._ohms
        if is_default and watts > _SUSPECT_WATTS:
            self._suspect_watts = watts
        if is_default and self._suspect_watts is not None:
            raise DriverError(f"{self._suspect_watts:.1f} W is not trusted. {self._advice}")
        return watts


def _parse_ohms(resistance: str | float) -> float:
    ohms = resistance
    if isinstance(resistance, str) and (parts := _RESISTANCE.fullmatch(resistance.strip())):
        ohms = float(parts[1]) * _PREFIXES[parts[2]]
    if isinstance(ohms, str) or not 1e-5 <= ohms <= 1:
        raise InputError(
            f'shunt must be a resistance of at most 1 ohm, such as "100 mohm", not {resistance!r}.'
        )
    return ohms
