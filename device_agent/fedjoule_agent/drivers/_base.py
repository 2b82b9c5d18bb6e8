"""The CPU, radio and meter interfaces."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from fedjoule import FedjouleError
from fedjoule._types import EnergySource, MeterScope


class DriverError(FedjouleError):
    """Hardware refused a setting, or gave no reading. The message says what to do about it."""


class Cpu(ABC):
    """The clock of the cores that train."""

    # The settings that exist, ascending. Empty where any value will do, or nothing is known.
    frequencies_hertz: tuple[float, ...] = ()
    controllable: bool = False

    @abstractmethod
    def set_frequency(self, hertz: float) -> float:
        """Set the clock, and return what was really set."""

    @abstractmethod
    def restore(self) -> None:
        """Hand the clock back as it was found. Safe to call at any time, and again."""

    def is_throttled(self) -> bool | None:
        """Whether heat or supply voltage holds the clock below its setting; None if unknown."""
        return None


class Radio(ABC):
    """The uplink."""

    max_power_watts: float | None = None
    controllable: bool = False

    @abstractmethod
    def read_gain(self) -> float | None:
        """The channel's power gain as a plain ratio, or None if there is no reading."""

    @abstractmethod
    def set_power(self, watts: float) -> float:
        """Set the transmit power, and return what was really set."""

    @abstractmethod
    def restore(self) -> None:
        """Hand the power back as it was found. Safe to call at any time, and again."""


class Reading(NamedTuple):
    """A counter gives `joules`, which never runs backwards. A sampler gives `watts`."""

    joules: float | None = None
    watts: float | None = None


class Meter(ABC):
    """A source of energy readings."""

    kind: str
    covers: MeterScope
    source: EnergySource = "measured"
    # A phase shorter than this cannot be told from its neighbours.
    resolution_seconds: float = 0.1

    @abstractmethod
    def read(self) -> Reading:
        """Take a reading, or raise `DriverError`. Never return zero for a missing one."""
