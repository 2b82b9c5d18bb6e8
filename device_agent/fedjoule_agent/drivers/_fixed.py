"""Stand-ins for a CPU and a link that the agent leaves alone."""

from pathlib import Path

from fedjoule import InputError
from fedjoule._units import parse_quantity
from fedjoule_agent.drivers._base import Cpu, DriverError, Radio


class FixedCpu(Cpu):
    """A clock that is left to the operating system."""

    problem: str | None = 'the configuration has [cpu] driver = "fixed".'

    def __init__(self, sysfs: Path) -> None:
        pass

    def set_frequency(self, hertz: float) -> float:
        raise DriverError(self.problem)

    def restore(self) -> None:
        pass


class FixedGain(Radio):
    """A wired link, or any other whose gain does not change. Without one, the scenario's holds."""

    problem: str | None = "a fixed or wired link has no transmit power to set."

    def __init__(self, sysfs: Path, gain: str | float | None = None) -> None:
        self._gain = None if gain is None else _parse_gain(gain)

    def read_gain(self) -> float | None:
        return self._gain

    def set_power(self, watts: float) -> float:
        raise DriverError(self.problem)

    def restore(self) -> None:
        pass


def _parse_gain(gain: str | float) -> float:
    ratio = parse_quantity(gain, "gain")
    if not 0 < ratio <= 1:
        raise InputError(f'gain must be above 0 and at most 1, such as "-60 dB", not {gain!r}.')
    return ratio
