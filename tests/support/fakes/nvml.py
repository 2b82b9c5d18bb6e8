"""A fake of the C library under NVIDIA's real bindings, so that every call goes through those."""

import sys
from dataclasses import dataclass

import pynvml

from fedjoule_agent.drivers import _nvml
from support.fakes.hardware import put


@dataclass
class FakeGpu:
    uuid: str
    limit_milliwatts: int = 250_000
    milliwatts: int = 40_000
    # None on a model before Volta.
    millijoules: int | None = 7_000_000
    # What setting the limit returns.
    refusal: int = pynvml.NVML_SUCCESS


class FakeNvml:
    """Each method is a function of nvml.h. A handle's address is its GPU's number, plus one."""

    def __init__(self, board, monkeypatch, gpus):
        self.gpus = gpus
        put(board.sys / "module/nvidia")
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        monkeypatch.setitem(sys.modules, "pynvml", pynvml)
        # The host's own library is never loaded, so its GPUs need no guard.
        monkeypatch.setattr(pynvml, "_LoadNvmlLibrary", lambda: None)
        monkeypatch.setattr(pynvml, "_nvmlGetFunctionPointer", lambda name: getattr(self, name))
        monkeypatch.setattr(_nvml, "REAL_DRIVER", board.sys / "module/nvidia")

    def _gpu(self, handle):
        return self.gpus[pynvml.cast(handle, pynvml.c_void_p).value - 1]

    def _give(self, pointer, value):
        if value is None:
            return pynvml.NVML_ERROR_NOT_SUPPORTED
        pointer._obj.value = value
        return pynvml.NVML_SUCCESS

    def nvmlInitWithFlags(self, flags):
        return pynvml.NVML_SUCCESS

    def nvmlDeviceGetCount_v2(self, count):
        return self._give(count, len(self.gpus))

    def nvmlDeviceGetHandleByIndex_v2(self, index, handle):
        pynvml.c_void_p.from_buffer(handle._obj).value = index.value + 1
        return pynvml.NVML_SUCCESS

    def nvmlDeviceGetUUID(self, handle, text, length):
        text.value = self._gpu(handle).uuid.encode()
        return pynvml.NVML_SUCCESS

    def nvmlDeviceGetTotalEnergyConsumption(self, handle, millijoules):
        return self._give(millijoules, self._gpu(handle).millijoules)

    def nvmlDeviceGetPowerUsage(self, handle, milliwatts):
        return self._give(milliwatts, self._gpu(handle).milliwatts)

    def nvmlDeviceGetPowerManagementLimit(self, handle, milliwatts):
        return self._give(milliwatts, self._gpu(handle).limit_milliwatts)

    def nvmlDeviceGetPowerManagementLimitConstraints(self, handle, low, high):
        return self._give(low, 100_000) or self._give(high, 300_000)

    def nvmlDeviceSetPowerManagementLimit(self, handle, milliwatts):
        gpu = self._gpu(handle)
        if not 100_000 <= milliwatts.value <= 300_000:
            return pynvml.NVML_ERROR_INVALID_ARGUMENT
        if not gpu.refusal:
            gpu.limit_milliwatts = milliwatts.value
        return gpu.refusal
