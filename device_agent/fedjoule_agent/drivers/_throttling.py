"""Signs that heat or a weak supply holds the CPU below its setting."""

import re
from pathlib import Path

from fedjoule_agent.drivers import _system
from fedjoule_agent.drivers._base import DriverError

# Undervoltage, capped, throttled, soft temperature limit. Higher bits tell of the past.
_PI_THROTTLED_NOW = 0xF


def has_thermal_cap(sysfs: Path) -> bool | None:
    """Whether the kernel is cooling the CPU by slowing it; None if it has no way to."""
    states = [
        _system.optional_integer(device / "cur_state")
        for device in _system.find(sysfs, "class/thermal/cooling_device*")
        if re.search("cpufreq|cpu-balanced|Processor", _system.optional_text(device / "type") or "")
    ]
    return any(states) if states else None


class ThrottleWatch:
    def __init__(self, sysfs: Path) -> None:
        self._sysfs = sysfs
        self._counters = _system.find(
            sysfs, "devices/system/cpu/cpu[0-9]*/thermal_throttle/*_throttle_count"
        )
        self._events = self._count_events()

    def is_throttled(self) -> bool | None:
        """Now, or on x86 since the last call. None where nothing would show it."""
        before, self._events = self._events, self._count_events()
        signs = [
            _ask_pi_firmware(),
            has_thermal_cap(self._sysfs),
            self._events > before if self._counters else None,
        ]
        return None if signs == [None] * len(signs) else any(signs)

    def _count_events(self) -> int:
        return sum(_system.optional_integer(counter) or 0 for counter in self._counters)


def _ask_pi_firmware() -> bool | None:
    """A Raspberry Pi throttles without the kernel's knowledge."""
    try:
        answer = _system.run_program("vcgencmd", "get_throttled")
    except DriverError:
        return None
    flags = re.search(r"throttled=0x([0-9a-fA-F]+)", answer)
    return None if flags is None else bool(int(flags[1], 16) & _PI_THROTTLED_NOW)
