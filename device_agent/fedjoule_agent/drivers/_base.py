"""The CPU, radio and meter interfaces.

A driver is built as `Driver(sysfs, **options)`: the folder that stands for /sys, then the keys of
its table in the agent's configuration. Building one must change nothing on the device.
"""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

from fedjoule import FedjouleError
from fedjoule._types import EnergySource, MeterScope


class DriverError(FedjouleError):
    """Hardware refused a setting, or gave no reading. The message says what to do about it."""


class AbsentError(DriverError):
    """This device has no such hardware, as opposed to hardware that cannot be used."""


class LimitError(DriverError):
    """An assignment lies outside the device's limits, and was not carried out."""


class LostCountError(DriverError):
    """A counter has lost track of the energy since its last reading, and counts on from here."""


class Control(ABC):
    """Hardware whose settings outlive the agent."""

    controllable: bool = False
    # Why it cannot be controlled, and what to do about that.
    problem: str | None = None

    @abstractmethod
    def restore(self) -> None:
        """Hand the settings back as they were found. Safe to call at any time, and again."""

    def remember(self) -> Any:
        """Note the settings before they are changed, and return them as JSON data, or None."""
        return None

    def recover(self, remembered: Any) -> None:
        """Put back `remembered`, which `remember` returned in an agent that was then killed."""
        raise DriverError(f"{type(self).__name__} cannot put back saved settings.")


class Cpu(Control):
    """The clock of the cores that train."""

    # The settings that exist, ascending. Empty where any value will do, or nothing is known.
    frequencies_hertz: tuple[float, ...] = ()

    @abstractmethod
    def set_frequency(self, hertz: float) -> float:
        """Set the clock to `hertz`, and return what was really set."""

    def is_throttled(self) -> bool | None:
        """Whether heat or supply voltage holds the clock below its setting; None if unknown."""
        return None


class Radio(Control):
    """The uplink."""

    max_power_watts: float | None = None

    @abstractmethod
    def read_gain(self) -> float | None:
        """The channel's power gain as a plain ratio, or None if there is no reading."""

    @abstractmethod
    def set_power(self, watts: float) -> float:
        """Set the transmit power to `watts`, and return what was really set."""

    def watching(self) -> AbstractContextManager[object]:
        """Held while an agent runs, for a radio that gives readings only once it is asked to."""
        return nullcontext()


class Reading(NamedTuple):
    """A counter gives `joules`, which never runs backwards. A sampler gives `watts`."""

    joules: float | None = None
    watts: float | None = None


class Meter(ABC):
    """A source of energy readings."""

    kind: str
    covers: MeterScope
    source: EnergySource = "measured"
    # A phase shorter than this cannot be told from its neighbours. The meter is read this often,
    # up to ten times a second. Zero marks an exact counter that costs nothing to read.
    resolution_seconds: float = 0.1
    # Set only by a meter that knows the idle power by itself, as a model does.
    idle_watts: float | None = None

    @abstractmethod
    def read(self) -> Reading:
        """Take a reading, or raise `DriverError`. Never return zero for a missing one."""
