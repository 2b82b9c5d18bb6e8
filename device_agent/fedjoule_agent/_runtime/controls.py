"""The hardware as the event loop uses it: real drivers may block, so they run in a thread."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from fedjoule_agent._hardware.hardware import Hardware
from fedjoule_agent.drivers._emulated import EmulatedHardware

_Result = TypeVar("_Result")


class Controls:
    def __init__(self, hardware: Hardware) -> None:
        self.hardware = hardware
        self.emulation = hardware.emulation if isinstance(hardware, EmulatedHardware) else None
        self.gain: float | None = None
        self.battery_fraction: float | None = None
        # One thread, so that a restore always comes after the setting that it undoes.
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="drivers")

    async def call(self, driver_call: Callable[..., _Result], *arguments: Any) -> _Result:
        if self.emulation:
            return driver_call(*arguments)
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._thread, driver_call, *arguments)

    async def sense(self) -> None:
        """Read the gain and the battery anew."""
        self.gain = await self.call(self.hardware.read_gain)
        self.battery_fraction = await self.call(self.hardware.battery_fraction)

    async def restore(self) -> None:
        await self.call(self.hardware.restore)
