"""The CPU, radio and meter interfaces.

A driver is built as `Driver(sysfs, **options)`: the folder that stands for /sys, then the keys of
its table in the agent's configuration. Building one must change nothing on the device.
"""

import math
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


class AwayError(DriverError):
    """Part of a control is away, as offline cores are. The rest has been restored.

    The driver has forgotten that part, and `remembered` is what `recover` needs once it is back.
    """

    def __init__(self, message: str, remembered: Any) -> None:
        super().__init__(message)
        self.remembered = remembered


class Control(ABC):
    """Hardware whose settings outlive the agent."""

    # How a message about it begins.
    title: str = "A setting"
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

    title = "The CPU's frequency"
    # The settings that exist, ascending. Empty where any value will do, or nothing is known.
    frequencies_hertz: tuple[float, ...] = ()

    @abstractmethod
    def set_frequency(self, hertz: float) -> float:
        """Set the clock to `hertz`, and return what was really set."""

    def allowed_hertz(self) -> tuple[float, ...]:
        """Those of `frequencies_hertz` that the limits in force now leave."""
        return self.frequencies_hertz

    def is_throttled(self) -> bool | None:
        """Whether heat or supply voltage holds the clock below its setting; None if unknown."""
        return None


class Radio(Control):
    """The uplink."""

    title = "The transmit power"
    max_power_watts: float | None = None
    # The level at which the receiver must hear it, margin included. Its power's floor follows.
    needed_signal_watts: float | None = None
    # A power to try once, in a radio that may turn out to ignore `set_power`.
    trial_watts: float | None = None
    # Why the last `read_gain` gave None, where the radio knows.
    outage: str | None = None
    # What it was connected to at the last `read_gain`. Devices that give one name share a cell.
    access_point: str | None = None

    @abstractmethod
    def read_gain(self) -> float | None:
        """The channel's power gain as a plain ratio, or None if there is no reading."""

    @abstractmethod
    def set_power(self, watts: float) -> float:
        """Set the transmit power to `watts`, and return what was really set."""

    def expected_rate_bps(self, signal_watts: float) -> float | None:
        """What such a link usually carries when heard at `signal_watts`; None if unknown."""
        return None

    def begin_slots(self) -> None:
        """Get ready to send at short notice, until `restore`."""
        return

    def end_slot(self) -> None:
        """Go back to the power that was found, until the next `set_power`."""
        self.restore()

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
    # No running computer draws less or more. The agent narrows this for boards that it knows.
    plausible_watts: tuple[float, float] = (0.01, 20_000.0)
    # What may be wrong with its readings, and what to do about that. A reading may change it.
    caveat: str | None = None
    # Its steps are too large to tell one clock's power from the next.
    is_coarse: bool = False

    @abstractmethod
    def read(self) -> Reading:
        """Take a reading, or raise `DriverError`. Never return zero for a missing one."""


def checked_reading(meter: Meter) -> Reading:
    """A reading that can be true. A third party's driver may raise anything."""
    reading = meter.read()
    if reading.joules is None:
        check_plausible(meter, reading.watts)
    elif not 0 <= reading.joules < math.inf:
        raise DriverError(f"it read {reading.joules}.")
    return reading


def check_plausible(meter: Meter, watts: float | None) -> float:
    least, most = meter.plausible_watts
    if watts is None or math.isnan(watts):
        raise DriverError(f"it read {watts}.")
    if not least <= watts <= most:
        advice = meter.caveat or "Check its scale, and that it meters this device alone."
        raise DriverError(
            f"it read {watts:.4g} W, and this device draws {least:g} to {most:g} W. {advice}"
        )
    return watts
