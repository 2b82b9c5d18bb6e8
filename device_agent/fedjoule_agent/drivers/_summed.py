"""Meters of separate parts of one machine, read as one."""

import time
from collections.abc import Callable

from fedjoule_agent.drivers._base import DriverError, LostCountError, Meter, Reading

# A counter that stands still for this long has stopped, though the others move the sum on.
_STUCK_SECONDS = 3.0


class CpuAndGpuMeter(Meter):
    """A meter at the wall or on the board includes the GPU already, so none is ever a part."""

    covers = "cpu+gpu"

    def __init__(self, cpu: Meter, gpu: Meter, clock: Callable[[], float] = time.monotonic) -> None:
        self.kind = f"{cpu.kind}+{gpu.kind}"
        self.resolution_seconds = max(cpu.resolution_seconds, gpu.resolution_seconds)
        self._parts, self._clock = (cpu, gpu), clock
        self._last: list[tuple[Reading, float]] = []
        self._joules = 0.0

    def read(self) -> Reading:
        """Time for which either part has no reading is missing for both."""
        before, self._last = self._last, []
        try:
            readings = [part.read() for part in self._parts]
        except DriverError as error:
            raise LostCountError(str(error)) from error
        now = self._clock()
        last, joules = [], 0.0
        for place, reading in enumerate(readings):
            earlier, then = before[place] if before else (reading, now)
            if reading.joules is None or earlier.joules is None:
                joules += ((reading.watts or 0.0) + (earlier.watts or 0.0)) / 2 * (now - then)
            elif reading.joules < earlier.joules:
                raise LostCountError(f"the {self._parts[place].kind} counter was reset.")
            elif reading.joules == earlier.joules:
                last.append((earlier, then))
                continue
            else:
                joules += reading.joules - earlier.joules
            last.append((reading, now))
        self._last = last
        for part, (_, then) in zip(self._parts, last, strict=True):
            if now - then > _STUCK_SECONDS:
                raise LostCountError(f"the {part.kind} counter stands still.")
        self._joules += joules
        return Reading(joules=self._joules)
