"""How many CPU cores are online, through Linux's CPU hotplug."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fedjoule_agent.drivers import _system
from fedjoule_agent.drivers._base import AbsentError, DriverError
from fedjoule_agent.drivers._knob import Knob


class Cores(Knob):
    """Takes cores offline from the highest number down.

    A core that was found offline, as a power mode leaves some, stays so. Each cluster keeps its
    first core, since the kernel refuses to touch the clock of one that has none.
    """

    title = "The number of cores online"
    field = "cores"

    def __init__(self, sysfs: Path) -> None:
        self._cpus = sysfs / "devices/system/cpu"
        numbers = [int(folder.name[3:]) for folder in _system.find(self._cpus, "cpu[0-9]*")]
        online = [n for n in numbers if _system.optional_text(self._switch(n)) != "0"]
        kept = set(online[:1]) | {n for n in online if not self._switch(n).exists()}
        for policy in _system.find(self._cpus, "cpufreq/policy[0-9]*"):
            related = (_system.optional_text(policy / "related_cpus") or "").split()
            kept.update([n for n in online if str(n) in related][:1])
        if not any(self._switch(n).exists() for n in numbers):
            raise AbsentError(f"no core under {self._cpus} can be taken offline.")
        self._least, self._spare = len(kept), [n for n in online if n not in kept]
        self._found: list[int] | None = None
        self.values = tuple(map(float, range(max(self._least, 1), len(online) + 1)))
        self._require_writable(map(self._switch, self._spare))

    def set_value(self, value: float) -> float:
        found = self.remember()
        wanted = max(round(value) - self._least, 0)
        for number in found[:wanted]:
            self._put(number, 1)
        for number in reversed(found[wanted:]):
            self._put(number, 0)
        return float(self._least + sum(_system.read_integer(self._switch(n)) for n in found))

    def remember(self) -> Any:
        if self._found is None:
            self._found = [n for n in self._spare if _system.read_integer(self._switch(n))]
        return self._found

    def recover(self, remembered: Sequence[Any]) -> None:
        self._found = [int(number) for number in remembered]
        self.restore()

    def restore(self) -> None:
        failures = []
        for number in self._found or ():
            try:
                self._put(number, 1)
            except DriverError as error:
                failures.append(error)
        if failures:
            raise failures[0]
        self._found = None

    def _switch(self, number: int) -> Path:
        return self._cpus / f"cpu{number}/online"

    def _put(self, number: int, online: int) -> None:
        if _system.read_integer(self._switch(number)) != online:
            _system.write_value(self._switch(number), online)
