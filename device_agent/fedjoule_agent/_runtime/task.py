"""One task, from the arrival of its message to the end of its reply."""

import asyncio
import logging
import math
import time
from dataclasses import replace

from fedjoule._control import Assignment, Work, request_upload, upload_budget_bits, work_of
from fedjoule_agent._metering.energy_log import EnergyLog
from fedjoule_agent._runtime.coder import Coder, TaskCoding
from fedjoule_agent._runtime.controls import Controls
from fedjoule_agent._runtime.link import Link
from fedjoule_agent._runtime.training import PacedTraining
from fedjoule_agent._runtime.transport import Transport
from fedjoule_agent._trainers import Reply, TaskError
from fedjoule_agent.drivers import DriverError
from fedjoule_proto._wire import FailureCode, assignment_from_wire, work_from_wire
from fedjoule_proto.v1 import agent_pb2 as pb
from fedjoule_proto.v1.common_pb2 import Failure

_log = logging.getLogger(__name__)


class TaskExecution:
    """Starts at once, and always ends by sending an energy report and an outcome."""

    def __init__(
        self,
        task: pb.Task,
        *,
        device_id: str,
        link: Link,
        controls: Controls,
        transport: Transport,
        energy: EnergyLog,
        coder: Coder,
    ) -> None:
        self.id = task.task_id
        self._task, self._device_id = task, device_id
        self._link, self._controls, self._energy = link, controls, energy
        self._transport = transport
        self._outcome = pb.Outcome(task_id=task.task_id)
        self._coding = TaskCoding(coder, controls, task, self._outcome)
        self._grant: asyncio.Future[pb.Grant] = asyncio.get_running_loop().create_future()
        self._is_cancelled = False
        self._training: PacedTraining | None = None
        transport.begin(task)
        self._work = asyncio.create_task(self._execute())
        self._whole = asyncio.create_task(self._report_when_done())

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
        task, transport = self._task, self._transport
        if task.through_superlink != transport.through_superlink:
            raise TaskError(FailureCode.REFUSED, transport.refusal)
        await self._energy.start(task.run_id, task.round)
        if task.HasField("assignment"):
            assignment = assignment_from_wire(task.assignment, self._device_id)
            # An orchestrator of the first release gives every device its usual work.
            usual = work_of(assignment, assignment.local_steps, "")
            work = work_from_wire(task.work) if task.HasField("work") else usual
            assignment = replace(assignment, local_steps=work.steps)
            if assignment.sets_radio:
                await self._controls.call(self._controls.hardware.begin_slots)
            await self._upload_in_slot(assignment, await self._train(assignment, work))
        else:
            await self._upload(await self._evaluate(), math.inf, math.inf)

    async def _download(self) -> bytes:
        slot = self._task.download
        if slot.start_seconds:
            await asyncio.sleep(slot.start_seconds)
        self._energy.enter("download")
        started, held_seconds = time.monotonic(), self._controls.start_receiving(slot)
        payload = await self._transport.receive()
        if held_seconds:
            await asyncio.sleep(started + held_seconds - time.monotonic())
        self._outcome.download_seconds = time.monotonic() - started
        self._controls.rest()
        self._link.send(delivered=pb.Delivered(task_id=self.id))
        return payload

    async def _evaluate(self) -> Reply:
        payload = await self._download()
        self._energy.enter("evaluate")
        payload = await self._coding.decode(payload)
        self._controls.start_evaluating()
        reply = await self._transport.trainer.answer(self._task, payload, lambda _: None)
        if self._coding.is_on:
            self._controls.rest()
        return await self._transport.pack(await self._coding.encode(reply))

    async def _train(self, assignment: Assignment, work: Work) -> Reply:
        payload, hardware = await self._download(), self._controls.hardware
        # Refused whole, before any energy is spent on it.
        for step in assignment.compute if assignment.sets_cpu else ():
            hardware.check_frequency(step.frequency_hertz)
        if assignment.sets_radio:
            hardware.check_power(assignment.power_watts)
        steered = await self._controls.call(self._controls.learning.steer, assignment)
        if steered is not assignment and work.stop_seconds is not None:
            # A trial has longer than the plan gave, and should not cost the round any work.
            work = work._replace(stop_seconds=max(work.stop_seconds, steered.trial_seconds or 0))
        self._energy.enter("compute")
        arrived_at = time.monotonic()
        if self._task.compression:
            await self._controls.start_coding(assignment.device)
        payload = await self._coding.decode(payload)
        training = self._training = PacedTraining(self._controls, steered, self._outcome)
        reply = await training.run(self._transport.trainer, self._task, payload, work)
        factor = work.update_scale(reply.steps or work.steps)
        reply = await self._transport.correct(reply, payload, factor)
        self._outcome.uncorrected = str(reply.uncorrected or "")
        if self._coding.is_on:
            await self._controls.start_coding(assignment.device)
            await self._controls.sense()
            gain, seconds = self._controls.gain, time.monotonic() - arrived_at
            reply = await self._coding.encode(reply, upload_budget_bits(assignment, gain, seconds))
        self._rest()
        return await self._transport.pack(reply)

    async def _upload_in_slot(self, assignment: Assignment, reply: Reply) -> None:
        controls, hardware = self._controls, self._controls.hardware
        await controls.sense()
        request = request_upload(assignment, 8 * max(reply.size_bytes, 1), controls.gain)
        self._link.send(ready=pb.Ready(task_id=self.id, **request._asdict()))
        if (throttled := await controls.call(hardware.cpu.is_throttled)) is not None:
            self._outcome.throttled = throttled
        grant = await self._grant
        power_watts = await self._set_power(assignment, grant)
        await asyncio.sleep(grant.start_clock_seconds - time.monotonic())

        self._energy.enter("upload")
        hardware.note_activity(assignment.device, None, power_watts)
        limit_bps = controls.start_sending(assignment, request, grant)
        await self._upload(reply, limit_bps, grant.rate_bps)

    async def _set_power(self, assignment: Assignment, grant: pb.Grant) -> float:
        controls, hardware = self._controls, self._controls.hardware
        if not assignment.sets_radio:
            await controls.call(hardware.restore, "radio")
        elif (watts := await controls.call(hardware.set_power, grant.power_watts)) is not None:
            self._outcome.power_watts = watts
            return watts
        return grant.power_watts

    async def _upload(self, reply: Reply, limit_bps: float, granted_bps: float) -> None:
        self._link.send(upload=pb.Upload(task_id=self.id, payload_bytes=reply.size_bytes))
        await self._transport.send(self._link, reply, limit_bps, granted_bps)

    def _rest(self) -> None:
        self._controls.rest()
        self._energy.enter("idle")

    async def _report_when_done(self) -> None:
        await asyncio.wait([self._work])
        self._transport.end()
        self._rest()
        await self._controls.call(self._controls.hardware.end_slot)
        if failure := _failure_of(self._work):
            self._outcome.failure.CopyFrom(failure)
        if report := await self._energy.report():
            self._link.send(energy=report)
        if seen := self._training and self._training.seen:
            await self._controls.call(self._controls.learning.finish, seen, report, self._outcome)
        self._link.send(outcome=self._outcome)


def _failure_of(work: asyncio.Task[None]) -> Failure | None:
    if work.cancelled():
        return Failure(code=FailureCode.NO_REPLY, reason="the task was cancelled")
    match error := work.exception():
        case None:
            return None
        case TaskError():
            _log.error("%s", f"{error}\n{error.traceback}".rstrip())
            return Failure(code=error.failure_code, reason=str(error))
        case DriverError():
            return Failure(code=FailureCode.REFUSED, reason=f"the assignment was refused: {error}")
        case _:
            _log.error("the agent failed in a task", exc_info=error)
            return Failure(code=FailureCode.REFUSED, reason=f"the agent failed: {error!r}")
