"""The interface of a control that, beside the CPU's clock, decides how fast a device trains."""

from abc import abstractmethod
from collections.abc import Iterable
from pathlib import Path

from fedjoule_agent.drivers import _system
from fedjoule_agent.drivers._base import Control


class Knob(Control):
    # The field of `Setting` that it sets.
    field: str
    # The values to choose from, ascending, within the limits that the device's owner has set.
    values: tuple[float, ...] = ()
    # Whether it also takes what lies between them.
    is_continuous: bool = False

    @abstractmethod
    def set_value(self, value: float) -> float:
        """Set the knob, and return what was really set."""

    def _require_writable(self, files: Iterable[Path]) -> None:
        locked = next((file for file in files if not _system.is_writable(file)), None)
        self.controllable = locked is None
        if locked is not None:
            self.problem = f"{locked} cannot be written. {_system.PERMISSION_ADVICE}"

    def _snap(self, value: float) -> int:
        """The lowest value that is high enough."""
        if self.is_continuous:
            return round(min(max(value, self.values[0]), self.values[-1]))
        return round(next((each for each in self.values if each >= value - 1), self.values[-1]))


def integers_in(text: str | None) -> list[int]:
    return sorted({int(word) for word in (text or "").split() if word.isdecimal()} - {0})
