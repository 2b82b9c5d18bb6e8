"""A Jetson's GPU clock, through Linux's devfreq. Its files count in Hz.

The clock is pinned between `min_freq` and `max_freq`, as NVIDIA's `jetson_clocks` pins it, so the
governor stays as it is. The GPU is found as that script and jetson_stats find it.
"""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fedjoule_agent.drivers import _system
from fedjoule_agent.drivers._base import AbsentError, DriverError
from fedjoule_agent.drivers._knob import Knob, integers_in
from fedjoule_agent.drivers._power_mode import read_power_mode

# The GPU's name in the device tree: TX2, Xavier, Orin on JetPack 5, and Thor. The rest say "gpu".
_GPU_NAMES = ("gp10b", "gv11b", "ga10b", "gb10b", "gpu")
# Newer kernels apply a limit a moment after the write.
_SETTLE_SECONDS = 0.05
_POLL_SECONDS = 0.002


class Devfreq(Knob):
    """The clock whose files are in `folder`."""

    def __init__(self, sysfs: Path, folder: Path, mode_clock: str) -> None:
        self._sysfs, self._mode_clock = sysfs, mode_clock
        self._min, self._max = folder / "min_freq", folder / "max_freq"
        table = integers_in(_system.read_text(folder / "available_frequencies"))
        if not table:
            raise DriverError(f"{folder / 'available_frequencies'} lists no frequency.")
        self._highest_hertz = table[-1]
        self._first_mode_hertz = mode_hertz = self._mode_hertz()
        self._owners_max_hertz = mode_hertz
        self._found: dict[str, int] | None = None
        # Old kernels show 0 for no limit.
        top_hertz = min(self._read_limits()["max_hertz"] or mode_hertz, mode_hertz)
        self.values = tuple(float(hertz) for hertz in table if hertz <= max(top_hertz, table[0]))
        self._require_writable([self._min, self._max])

    def set_value(self, value: float) -> float:
        ceiling_hertz = self.remember()["max_hertz"] or self.values[-1]
        hertz = min(self._snap(value), round(ceiling_hertz), self._mode_hertz())
        self._write_limits(hertz, hertz)
        give_up = time.monotonic() + _SETTLE_SECONDS
        while (actual := _system.read_integer(self._max)) != hertz and time.monotonic() < give_up:
            time.sleep(_POLL_SECONDS)
        return float(actual)

    def remember(self) -> Any:
        self._found = self._found or self._read_limits()
        return self._found

    def recover(self, remembered: Mapping[str, Any]) -> None:
        self._found = {name: int(remembered[name]) for name in ("min_hertz", "max_hertz")}
        self.restore()

    def restore(self) -> None:
        if self._found is not None:
            low_hertz, high_hertz = self._found["min_hertz"], self._found["max_hertz"]
            if (mode_hertz := self._mode_hertz()) != self._first_mode_hertz:
                # nvpmodel has been run since, and its cap stands.
                low_hertz, high_hertz = min(low_hertz, mode_hertz), mode_hertz
                self._first_mode_hertz = mode_hertz
            # After a killed agent, the mode may have been lowered before this one started.
            self._write_limits(min(low_hertz, mode_hertz), min(high_hertz, mode_hertz))
            self._found = None

    def _mode_hertz(self) -> int:
        mode = read_power_mode(self._sysfs)
        cap_hertz = mode.max_of(self._mode_clock) if mode else None
        return min(cap_hertz or self._highest_hertz, self._highest_hertz)

    def _read_limits(self) -> dict[str, int]:
        # Under a thermal cap the file shows the cap. Writing that back would make it permanent.
        if not _is_cooling(self._sysfs):
            self._owners_max_hertz = _system.read_integer(self._max)
        return {"min_hertz": _system.read_integer(self._min), "max_hertz": self._owners_max_hertz}

    def _write_limits(self, low_hertz: int, high_hertz: int) -> None:
        # In an order that never puts the minimum above the maximum.
        writes = [(self._min, low_hertz), (self._max, high_hertz)]
        if low_hertz > _system.read_integer(self._max):
            writes.reverse()
        for path, hertz in writes:
            _system.write_value(path, hertz)


class GpuDevfreq(Devfreq):
    title = "The GPU's clock"
    field = "gpu_frequency_hertz"

    def __init__(self, sysfs: Path) -> None:
        if (folder := find_gpu_devfreq(sysfs)) is None:
            raise AbsentError(f"there is no GPU under {sysfs / 'class/devfreq'}.")
        super().__init__(sysfs, folder, "GPU")


def find_gpu_devfreq(sysfs: Path) -> Path | None:
    for folder in _system.find(sysfs, "class/devfreq/*"):
        name = _system.optional_text(folder / "device/of_node/name") or folder.name
        # A Thor has gpu-gpc-0 for its cores, and gpu-nvd-0 for its video engines.
        if name.rpartition(".")[2].lower() in _GPU_NAMES or folder.name == "gpu-gpc-0":
            return folder
    return None


def _is_cooling(sysfs: Path) -> bool:
    return any(
        (_system.optional_text(device / "type") or "").startswith(("devfreq", "thermal-devfreq"))
        and _system.optional_integer(device / "cur_state")
        for device in _system.find(sysfs, "class/thermal/cooling_device*")
    )
