"""The device as a task uses it. `controls_of` chooses between real and emulated, once."""

import asyncio
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from fedjoule import Device
from fedjoule._control import Assignment, UploadRequest, Work
from fedjoule._model import power_for_rate_watts
from fedjoule_agent._hardware.emulated import EmulatedHardware
from fedjoule_agent._hardware.hardware import Hardware
from fedjoule_agent._hardware.real import RealHardware
from fedjoule_agent._learning.from_rounds import Learning, LearningFromRounds
from fedjoule_agent.drivers._model import ModelMeter
from fedjoule_proto.v1.agent_pb2 import DownloadSlot, Grant, LinkLimits

_Result = TypeVar("_Result")


class Controls:
    """Real hardware, whose work takes its time by itself. Drivers may block, so get a thread."""

    def __init__(self, hardware: Hardware) -> None:
        self.hardware = hardware
        self.learning = (
            LearningFromRounds(hardware) if isinstance(hardware, RealHardware) else Learning()
        )
        self.gain: float | None = None
        self.battery_fraction: float | None = None
        self.link = LinkLimits()
        self._sensed_link: object = None
        self.specs: dict[str, Any] = {}
        # One thread, so that a restore always comes after the setting that it undoes.
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="drivers")

    async def call(self, driver_call: Callable[..., _Result], *arguments: Any) -> _Result:
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._thread, driver_call, *arguments)

    async def sense(self) -> None:
        """Read the gain and the battery anew."""
        self.gain = await self.call(self.hardware.read_gain)
        self.battery_fraction = await self.call(self.hardware.battery_fraction)
        limits, attachment = self.hardware.link_limits(), self.hardware.attachment()
        if (limits, attachment) != self._sensed_link:
            self._sensed_link = limits, attachment
            self.link = LinkLimits(**limits._asdict(), **attachment._asdict())

    async def tend(self) -> None:
        """As `sense`, after catching up with hardware that has come or gone."""
        await self.call(self.hardware.tend)
        await self.sense()
        self.specs = await self.call(self.hardware.reported_specs)

    async def restore(self) -> None:
        await self.call(self.hardware.restore)

    def start_receiving(self, slot: DownloadSlot) -> float:
        """Returns how long to hold the model back."""
        if isinstance(meter := self.hardware.meter, ModelMeter):
            meter.note_receiving(slot.receive_watts)
        return 0.0

    def start_training(self, round: int, assignment: Assignment, work: Work) -> Work:
        """Returns the work as the app is to be given it."""
        return work

    def note_steps_done(self, steps: float) -> None: ...

    def start_evaluating(self) -> None: ...

    async def start_coding(self, device: Device) -> None:
        """Plans take coding to run at the CPU's top speed."""
        self.rest()
        await self.call(self.hardware.restore, "cpu")
        top_hertz = max((p.frequency_hertz for p in device.operating_points), default=None)
        self.hardware.note_activity(device, top_hertz or device.max_frequency_hertz, None)

    def charge_coding(self, plain_bytes: int) -> float:
        """Returns the least time for which coding or decoding this much is to last."""
        return 0.0

    def start_sending(self, assignment: Assignment, request: UploadRequest, grant: Grant) -> float:
        """Returns the rate in bit/s to which the upload is held."""
        return grant.rate_bps if assignment.sets_radio else math.inf

    def seconds_until(self, fraction: float) -> float:
        """How long to hold back the app's report that it has come this far."""
        return 0.0

    def held_back_seconds(self, upload_seconds: float) -> float:
        """How long to hold back an upload that another program makes."""
        return 0.0

    def rest(self) -> None:
        self.hardware.note_activity(None, None, None)


class EmulatedControls(Controls):
    """Work and uploads are held back until the emulated device would have finished them."""

    def __init__(self, hardware: EmulatedHardware) -> None:
        super().__init__(hardware)
        self._emulation = hardware.emulation

    async def call(self, driver_call: Callable[..., _Result], *arguments: Any) -> _Result:
        return driver_call(*arguments)

    def start_receiving(self, slot: DownloadSlot) -> float:
        self._emulation.start_receiving(slot.seconds)
        return slot.seconds

    def start_training(self, round: int, assignment: Assignment, work: Work) -> Work:
        self._emulation.start_training(round, work.steps)
        if work.stop_seconds is None:
            return work
        # The host runs ahead of the emulated CPU, so the time to stop becomes a number of steps.
        settings = (step.setting for step in assignment.compute)
        in_time = self._emulation.steps_within(work.stop_seconds, settings)
        return work._replace(most_steps=min(in_time, work.most_steps or in_time), stop_seconds=None)

    def note_steps_done(self, steps: float) -> None:
        self._emulation.correct_steps(steps)

    def start_evaluating(self) -> None:
        self._emulation.start_evaluating()

    def charge_coding(self, plain_bytes: int) -> float:
        return self._emulation.charge_coding(8 * plain_bytes)

    def start_sending(self, assignment: Assignment, request: UploadRequest, grant: Grant) -> float:
        band_hertz, noise_watts = assignment.bandwidth_hertz, assignment.noise_watts
        device, rate_bps = assignment.device, grant.rate_bps
        if device.link == "wired":
            # Only the wire itself limits it, whatever the plan expects.
            rate_bps = math.inf
        elif assignment.access == "noma":
            # The others' signals count as noise: as much as the granted rate allows for.
            watts_per_noise = power_for_rate_watts(device, rate_bps, band_hertz, 1.0)
            noise_watts = grant.power_watts * request.gain / device.gain / float(watts_per_noise)
        return self._emulation.start_sending(request.update_bits, rate_bps, band_hertz, noise_watts)

    def seconds_until(self, fraction: float) -> float:
        return self._emulation.seconds_until(fraction)

    def held_back_seconds(self, upload_seconds: float) -> float:
        return upload_seconds

    def rest(self) -> None:
        self._emulation.stop()


def controls_of(hardware: Hardware) -> Controls:
    if isinstance(hardware, EmulatedHardware):
        return EmulatedControls(hardware)
    return Controls(hardware)
