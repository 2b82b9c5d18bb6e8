"""NVIDIA GPUs, through NVIDIA's own bindings to NVML: their energy, and their power limit.

NVML counts in milliwatts and millijoules.
"""

import importlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fedjoule import InputError
from fedjoule_agent.drivers._base import AbsentError, DriverError, Meter, Reading
from fedjoule_agent.drivers._devfreq import find_gpu_devfreq
from fedjoule_agent.drivers._knob import Knob

# Where the driver of this machine's real GPUs shows.
REAL_DRIVER = Path("/sys/module/nvidia")
_STEP_WATTS = 25
_LEAST_STEPS = 4


class _UnsupportedError(DriverError):
    """This model of GPU lacks the call."""


class _Nvml:
    """The library, with its errors as ours."""

    def __init__(self, sysfs: Path) -> None:
        driver = sysfs / "module/nvidia"
        if REAL_DRIVER.exists() and not (driver.exists() and driver.samefile(REAL_DRIVER)):
            raise AbsentError(f"{sysfs} is not this machine's /sys, so its GPUs are left alone.")
        if find_gpu_devfreq(sysfs) is not None:
            raise AbsentError("this GPU is part of the board, whose meter includes it.")
        missing = DriverError if driver.exists() else AbsentError
        try:
            self._bindings: Any = importlib.import_module("pynvml")
        except ImportError:
            raise missing(
                "NVIDIA's bindings are not installed. Install the extra `nvidia`, or nvidia-ml-py."
            ) from None
        try:
            self.call("nvmlInit")
        except DriverError as error:
            raise missing(str(error)) from None

    def call(self, function: str, *arguments: Any) -> Any:
        bindings = self._bindings
        try:
            return getattr(bindings, function)(*arguments)
        except bindings.NVMLError as error:
            if error.value == bindings.NVML_ERROR_NOT_SUPPORTED:
                raise _UnsupportedError(f"this GPU does not support {function}.") from None
            advice = ""
            if error.value == bindings.NVML_ERROR_NO_PERMISSION:
                advice = " Run the agent as root, with CAP_SYS_ADMIN."
            raise DriverError(f"{function} failed: {error}.{advice}") from None

    def handles(self) -> dict[str, Any]:
        """Every GPU by its UUID, in the order of `nvidia-smi`."""
        count = self.call("nvmlDeviceGetCount")
        handles = [self.call("nvmlDeviceGetHandleByIndex", index) for index in range(count)]
        return {self.call("nvmlDeviceGetUUID", handle): handle for handle in handles}

    def choose(self, names: Sequence[str] | None) -> dict[str, Any]:
        """Those named by number or by UUID, or else those that CUDA_VISIBLE_DEVICES leaves."""
        handles, visible = self.handles(), os.environ.get("CUDA_VISIBLE_DEVICES")
        if not handles or (names is None and visible in ("", "-1")):
            raise AbsentError("no NVIDIA GPU is visible.")
        if names is None and visible is None:
            return handles
        chosen = {}
        for name in (visible or "").replace(" ", "").split(",") if names is None else names:
            matches = [
                uuid
                for index, uuid in enumerate(handles)
                if name == str(index) or (name.startswith("GPU-") and uuid.startswith(name))
            ]
            if len(matches) != 1:
                known = ", ".join(f"{index} ({uuid})" for index, uuid in enumerate(handles))
                raise (DriverError if names is None else InputError)(
                    f"{name!r} is not one whole GPU. This machine has {known}."
                )
            chosen[matches[0]] = handles[matches[0]]
        if not chosen:
            raise InputError("gpus must name at least one GPU.")
        return chosen


class NvmlMeter(Meter):
    """The GPUs' own energy counters, or their power on models before Volta, which have none."""

    kind = "nvml"
    covers = "gpu"
    # The driver renews its figures about ten times a second at best.
    resolution_seconds = 0.2

    def __init__(self, sysfs: Path, gpus: list[str] | None = None) -> None:
        self._nvml = _Nvml(sysfs)
        self._handles = list(self._nvml.choose(gpus).values())
        self._has_counters = True
        try:
            self.read()
        except _UnsupportedError:
            self._has_counters = False
            # Some models give the mean of the last second.
            self.resolution_seconds = 1.0

    def read(self) -> Reading:
        if self._has_counters:
            return Reading(joules=self._sum("nvmlDeviceGetTotalEnergyConsumption"))
        if (watts := self._sum("nvmlDeviceGetPowerUsage")) <= 0:
            raise DriverError("the GPU reads 0 W.")
        return Reading(watts=watts)

    def _sum(self, function: str) -> float:
        return float(sum(self._nvml.call(function, handle) for handle in self._handles)) / 1e3


class NvmlPowerLimit(Knob):
    """One limit for each of the GPUs that train, never above the limit that was found."""

    title = "The GPU's power limit"
    field = "power_limit_watts"
    is_continuous = True

    def __init__(self, sysfs: Path, gpus: list[str] | None = None) -> None:
        self._nvml = nvml = _Nvml(sysfs)
        self._handles = nvml.choose(gpus)
        self._found: dict[str, int] | None = None
        limits = self._read_limits()
        low_watts = max(
            nvml.call("nvmlDeviceGetPowerManagementLimitConstraints", handle)[0] / 1e3
            for handle in self._handles.values()
        )
        self.values = _steps_watts(low_watts, min(limits.values()) / 1e3)
        if len(self._handles) > 1 and gpus is None and "CUDA_VISIBLE_DEVICES" not in os.environ:
            self.problem = (
                f"this machine has {len(self._handles)} GPUs, and others may be using some. Name "
                'those that train, with gpus = ["0"] under [device], or in CUDA_VISIBLE_DEVICES.'
            )
            return
        try:
            # NVML has no way to ask for permission, but to set the limit that is in force.
            self._write_limits(limits)
        except DriverError as error:
            self.problem = str(error)
        else:
            self.controllable = True

    def set_value(self, value: float) -> float:
        milliwatts = round(1e3 * min(max(value, self.values[0]), self.values[-1]))
        self._write_limits({uuid: min(milliwatts, top) for uuid, top in self.remember().items()})
        return max(self._read_limits().values()) / 1e3

    def remember(self) -> Any:
        self._found = self._found or self._read_limits()
        return self._found

    def recover(self, remembered: Mapping[str, Any]) -> None:
        self._found = {uuid: int(milliwatts) for uuid, milliwatts in remembered.items()}
        # The killed agent may have been given other GPUs than this one.
        self._handles = self._nvml.handles()
        self.restore()

    def restore(self) -> None:
        if self._found is not None:
            self._write_limits(self._found)
            self._found = None

    def _read_limits(self) -> dict[str, int]:
        return {
            uuid: self._nvml.call("nvmlDeviceGetPowerManagementLimit", handle)
            for uuid, handle in self._handles.items()
        }

    def _write_limits(self, milliwatts: Mapping[str, int]) -> None:
        """One GPU's failure does not keep the others from their limits."""
        failures = []
        for uuid, limit in milliwatts.items():
            try:
                if uuid not in self._handles:
                    raise DriverError(f"{uuid} is gone.")
                self._nvml.call("nvmlDeviceSetPowerManagementLimit", self._handles[uuid], limit)
            except DriverError as error:
                failures.append(error)
        if failures:
            raise failures[0]


def _steps_watts(low: float, high: float) -> tuple[float, ...]:
    step = min(_STEP_WATTS, max((high - low) // _LEAST_STEPS, 1))
    between = (float(low + step * count) for count in range(int((high - low) / step + 0.5)))
    return (*between, high)
