"""One task, from the arrival of its message to the end of its reply."""

import asyncio
import math
import time

from fedjoule._control import Assignment, UploadRequest, request_upload
from fedjoule._model import power_for_rate_watts
from fedjoule_agent._metering.energy_log import EnergyLog
from fedjoule_agent._runtime.controls import Controls
from fedjoule_agent._runtime.link import Link
from fedjoule_agent._runtime.training import SHORTEST_WAIT_SECONDS, PacedTraining
from fedjoule_agent._trainers.mod_trainer import ModTrainer
from fedjoule_agent._trainers.trainer import TaskError, Trainer
from fedjoule_agent.drivers import DriverError
from fedjoule_proto._wire import (
    CHUNK_BYTES,
    FailureCode,
    Reassembly,
    assignment_from_wire,
    chunk_messages,
)
from fedjoule_proto.v1 import agent_pb2 as pb
from fedjoule_proto.v1.common_pb2 import Chunk, Failure

# A paced upload is cut into pieces of about this length.
_PACING_STEP_SECONDS = 0.025
_SMALLEST_CHUNK_BYTES = 1024
_WRONG_TRANSPORT = {
    True: "its agent runs the app itself, but this run is on a SuperLink; start it with --socket",
    False: "its agent was started with --socket, so it takes only runs from `flwr run`",
}


class TaskExecution:
    """Starts at once, and always ends by sending an energy report and an outcome."""

    def __init__(
        self,
        task: pb.Task,
        *,
        device_id: str,
        link: Link,
        controls: Controls,
        trainer: Trainer,
        energy: EnergyLog,
    ) -> None:
        self.id = task.task_id
        self._task, self._device_id = task, device_id
        self._link, self._controls, self._trainer, self._energy = link, controls, trainer, energy
        self._mod = trainer if isinstance(trainer, ModTrainer) else None
        self._outcome = pb.Outcome(task_id=task.task_id)
        self._download = Reassembly(task.payload_bytes)
        self._downloaded = asyncio.Event()
        self._grant: asyncio.Future[pb.Grant] = asyncio.get_running_loop().create_future()
        self._is_cancelled = False
        self.on_chunk(Chunk())
        self._work = asyncio.create_task(self._execute())
        self._whole = asyncio.create_task(self._report_when_done())

    def on_chunk(self, chunk: Chunk) -> None:
        self._download.add(chunk)
        if self._download.is_complete:
            self._downloaded.set()

    def on_grant(self, grant: pb.Grant) -> None:
        if not self._grant.done():
            self._grant.set_result(grant)

    def cancel(self) -> None:
        # Not `cancelling()`: a timeout within the work also counts there, and then takes it back.
        if not self._is_cancelled:
            self._is_cancelled = True
            self._work.cancel()

    async def stop(self) -> None:
        self.cancel()
        await asyncio.shield(self._whole)

    async def _execute(self) -> None:
        if self._task.through_superlink != (self._mod is not None):
            raise TaskError(FailureCode.REFUSED, _WRONG_TRANSPORT[self._task.through_superlink])
        await self._energy.start(self._task.run_id, self._task.round)
        self._energy.enter("download")
        await (self._mod.meet(self._task) if self._mod else self._downloaded.wait())
        self._link.send(delivered=pb.Delivered(task_id=self.id))
        if self._task.HasField("assignment"):
            await self._train(assignment_from_wire(self._task.assignment, self._device_id))
        else:
            await self._answer_unslotted()

    async def _answer_unslotted(self) -> None:
        self._energy.enter("evaluate")
        if emulation := self._controls.emulation:
            emulation.start_evaluating()
        reply = await self._trainer.answer(self._task, self._download.take(), lambda _: None)
        await self._upload(reply, math.inf)

    async def _train(self, assignment: Assignment) -> None:
        controls, hardware = self._controls, self._controls.hardware
        # Refused whole, before any energy is spent on it.
        for step in assignment.compute if assignment.sets_cpu else ():
            hardware.check_frequency(step.frequency_hertz)
        if assignment.sets_radio:
            hardware.check_power(assignment.power_watts)
        self._energy.enter("compute")
        training = PacedTraining(controls, assignment, self._outcome)
        update = await training.run(self._trainer, self._task, self._download.take())
        self._rest()

        await controls.sense()
        if self._mod:
            # Flower's own work follows, and must not crawl at the speed that suited training.
            await controls.call(hardware.cpu.restore)
        size_bytes = self._mod.reply_bytes if self._mod else len(update)
        request = request_upload(assignment, 8 * max(size_bytes, 1), controls.gain)
        self._link.send(ready=pb.Ready(task_id=self.id, **request._asdict()))
        if (throttled := await controls.call(hardware.cpu.is_throttled)) is not None:
            self._outcome.throttled = throttled
        grant = await self._grant
        power_watts = await self._set_power(assignment, grant)
        await asyncio.sleep(grant.start_clock_seconds - time.monotonic())

        self._energy.enter("upload")
        hardware.note_activity(assignment.device, None, power_watts)
        rate_bps = self._pace_bps(assignment, request, grant)
        await self._upload(update, min(rate_bps, grant.rate_bps) if self._mod else rate_bps)

    async def _set_power(self, assignment: Assignment, grant: pb.Grant) -> float:
        controls, hardware = self._controls, self._controls.hardware
        if not assignment.sets_radio:
            await controls.call(hardware.radio.restore)
        elif (watts := await controls.call(hardware.set_power, grant.power_watts)) is not None:
            self._outcome.power_watts = watts
            return watts
        return grant.power_watts

    def _pace_bps(self, assignment: Assignment, request: UploadRequest, grant: pb.Grant) -> float:
        emulation = self._controls.emulation
        if emulation is None:
            return grant.rate_bps if assignment.sets_radio else math.inf
        band_hertz, noise_watts = assignment.bandwidth_hertz, assignment.noise_watts
        if assignment.access == "noma":
            # The others' signals count as noise: as much as the granted rate allows for.
            device = assignment.device
            watts_per_noise = power_for_rate_watts(device, grant.rate_bps, band_hertz, 1.0)
            noise_watts = grant.power_watts * request.gain / device.gain / float(watts_per_noise)
        return emulation.start_sending(request.update_bits, grant.rate_bps, band_hertz, noise_watts)

    async def _upload(self, payload: bytes, rate_bps: float) -> None:
        if self._mod:
            await self._have_supernode_upload(self._mod, rate_bps)
            return
        started, sent_bytes = time.monotonic(), 0
        self._link.send(upload=pb.Upload(task_id=self.id, payload_bytes=len(payload)))
        step_bytes = max(rate_bps / 8 * _PACING_STEP_SECONDS, _SMALLEST_CHUNK_BYTES)
        chunk_bytes = int(min(step_bytes, self._task.chunk_bytes or CHUNK_BYTES, CHUNK_BYTES))
        for message in chunk_messages(pb.FromAgent, payload, chunk_bytes):
            sent_bytes = min(sent_bytes + chunk_bytes, len(payload))
            ahead_seconds = started + 8 * sent_bytes / rate_bps - time.monotonic()
            if ahead_seconds > SHORTEST_WAIT_SECONDS:
                await asyncio.sleep(ahead_seconds)
            self._link.send_message(message)
            await self._link.flushed()

    async def _have_supernode_upload(self, mod: ModTrainer, rate_bps: float) -> None:
        """Nothing here sees that upload, so the phase is taken to last as long as its slot."""
        self._link.send(upload=pb.Upload(task_id=self.id, payload_bytes=mod.reply_bytes))
        # An emulated link takes its time first, since the real one under it takes none.
        if not self._controls.emulation:
            mod.let_send()
        await asyncio.sleep(8 * mod.reply_bytes / rate_bps)
        if self._controls.emulation:
            mod.let_send()

    def _rest(self) -> None:
        if emulation := self._controls.emulation:
            emulation.stop()
        self._controls.hardware.note_activity(None, None, None)
        self._energy.enter("idle")

    async def _report_when_done(self) -> None:
        await asyncio.wait([self._work])
        if self._mod:
            self._mod.hang_up()
        self._rest()
        if failure := _failure_of(self._work):
            self._outcome.failure.CopyFrom(failure)
        if report := await self._energy.report():
            self._link.send(energy=report)
        self._link.send(outcome=self._outcome)


def _failure_of(work: asyncio.Task[None]) -> Failure | None:
    if work.cancelled():
        return Failure(code=FailureCode.NO_REPLY, reason="the task was cancelled")
    match error := work.exception():
        case None:
            return None
        case TaskError():
            return Failure(code=error.failure_code, reason=str(error))
        case DriverError():
            return Failure(code=FailureCode.REFUSED, reason=f"the assignment was refused: {error}")
        case _:
            return Failure(code=FailureCode.REFUSED, reason=f"the agent failed: {error!r}")
