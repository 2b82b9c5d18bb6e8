"""One task on one connection: receive its message, wait for the answer, and upload that."""

import asyncio
import logging
import math
import time
from dataclasses import replace

from fedjoule._control import Assignment, UploadRequest, Work, request_upload, work_of
from fedjoule_agent._metering.energy_log import EnergyLog
from fedjoule_agent._runtime.answer import Answer
from fedjoule_agent._runtime.coder import Coder
from fedjoule_agent._runtime.controls import Controls
from fedjoule_agent._runtime.link import Link
from fedjoule_agent._runtime.transport import Transport
from fedjoule_agent._trainers import Reply, TaskError
from fedjoule_agent.drivers import DriverError
from fedjoule_proto._wire import (
    UNCONFIRMED_BYTES,
    FailureCode,
    assignment_from_wire,
    work_from_wire,
)
from fedjoule_proto.v1 import agent_pb2 as pb
from fedjoule_proto.v1.common_pb2 import Failure

_log = logging.getLogger(__name__)

_CANCELLED = Failure(code=FailureCode.NO_REPLY, reason="the task was cancelled")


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
        answer: Answer,
    ) -> None:
        self.id = task.task_id
        self._task, self._device_id = task, device_id
        self._link, self._controls, self._energy = link, controls, energy
        self._transport = transport
        self._outcome = pb.Outcome(task_id=task.task_id)
        self._coder, self._answer = coder, answer
        self._grant: asyncio.Future[pb.Grant] = asyncio.get_running_loop().create_future()
        self._is_cancelled = self._is_cut_off = self._is_at_work = False
        transport.begin(task, link)
        if answer.reply:
            transport.skip_download()
        self._whole = asyncio.create_task(self._execute_and_report())

    def receive(self, message: pb.ToAgent) -> None:
        match step := message.WhichOneof("body") or "":
            case "chunk":
                self._transport.on_chunk(message.chunk)
            case _ if getattr(message, step).task_id != self.id:
                pass
            case "progress":
                self._transport.on_progress(message.progress.bytes)
            case "grant" if not self._grant.done():
                self._grant.set_result(message.grant)
            case "cancel":
                self.cancel()

    def cancel(self) -> None:
        # Not `cancelling()`: a timeout within the work also counts there, and then takes it back.
        if not self._is_cancelled:
            self._is_cancelled = True
            if self._is_at_work:
                self._whole.cancel()

    async def stop(self) -> None:
        self.cancel()
        await asyncio.shield(self._whole)

    async def cut_off(self) -> None:
        """The connection is lost. The app works on, if the orchestrator can ask again."""
        self._is_cut_off = bool(self._task.message_digest) and not self._is_cancelled
        await self.stop()

    async def _execute_and_report(self) -> None:
        """In one asyncio task, so that a small reply and its outcome can leave in one message."""
        failure: Failure | None = _CANCELLED
        if not self._is_cancelled:
            self._is_at_work = True
            try:
                await self._execute()
                failure = None
            except asyncio.CancelledError:
                self._whole.uncancel()
            except Exception as error:
                failure = _failure_of(error)
            self._is_at_work = False
        if not (self._is_cut_off and self._answer.is_in_progress):
            await self._report(failure)

    async def _execute(self) -> None:
        task, transport = self._task, self._transport
        if task.through_superlink != transport.through_superlink:
            raise TaskError(FailureCode.REFUSED, transport.refusal)
        await self._energy.start(task.run_id, task.round)
        if task.HasField("assignment"):
            assignment = assignment_from_wire(task.assignment, self._device_id)
            # An orchestrator of the first release gives every device its usual work.
            work = work_from_wire(task.work) if task.HasField("work") else None
            work = work or work_of(assignment, assignment.local_steps, "")
            if work.steps != assignment.local_steps:
                assignment = replace(assignment, local_steps=work.steps)
            if assignment.sets_radio:
                await self._controls.call(self._controls.hardware.begin_slots)
            await self._upload_in_slot(assignment, await self._reply((assignment, work)))
        else:
            await self._upload(await self._reply(None), math.inf, math.inf)

    async def _reply(self, plan: tuple[Assignment, Work] | None) -> Reply:
        answer = self._answer
        if answer.reply is None:
            answer.start(await self._download(), plan)
        assert answer.reply is not None
        delivered = pb.Delivered(task_id=self.id)
        if self._task.brief_upload_bits and self._task.payload_bytes <= UNCONFIRMED_BYTES:
            delivered.arrival_clock_seconds = time.monotonic()
            self._link.send_with_next(delivered=delivered)
        else:
            self._link.send(delivered=delivered)
        return await asyncio.shield(answer.reply)

    @property
    def _held_bytes(self) -> int:
        """How much of the reply the orchestrator has from an earlier try."""
        task = self._task
        return task.held_reply_bytes if task.held_reply_digest == self._answer.digest else 0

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
        return payload

    async def _upload_in_slot(self, assignment: Assignment, reply: Reply) -> None:
        controls, hardware = self._controls, self._controls.hardware
        await controls.sense()
        bits = 8 * max(reply.size_bytes - self._held_bytes, 1)
        request = request_upload(assignment, bits, controls.gain)
        granted = self._ask_for_grant(assignment, request)
        if (throttled := await controls.call(hardware.cpu.is_throttled)) is not None:
            self._outcome.throttled = throttled
        grant = await granted
        power_watts = await self._set_power(assignment, grant)
        if (wait_seconds := grant.start_clock_seconds - time.monotonic()) > 0:
            await asyncio.sleep(wait_seconds)

        self._energy.enter("upload")
        hardware.note_activity(assignment.device, None, power_watts)
        limit_bps = controls.start_sending(assignment, request, grant)
        await self._upload(reply, limit_bps, grant.rate_bps)

    def _ask_for_grant(
        self, assignment: Assignment, request: UploadRequest
    ) -> asyncio.Future[pb.Grant]:
        """A brief upload is granted here. In a fade, fewer bits count as brief."""
        share = min(request.rate_bps / assignment.rate_bps, 1.0)
        is_brief = request.update_bits <= share * self._task.brief_upload_bits
        self._link.send(ready=pb.Ready(task_id=self.id, is_brief=is_brief, **request._asdict()))
        if is_brief and not self._grant.done():
            grant = pb.Grant(power_watts=request.power_watts, rate_bps=request.rate_bps)
            self._grant.set_result(grant)
        return self._grant

    async def _set_power(self, assignment: Assignment, grant: pb.Grant) -> float:
        controls, hardware = self._controls, self._controls.hardware
        if not assignment.sets_radio:
            await controls.call(hardware.restore, "radio")
        elif (watts := await controls.call(hardware.set_power, grant.power_watts)) is not None:
            self._outcome.power_watts = watts
            return watts
        return grant.power_watts

    async def _upload(self, reply: Reply, limit_bps: float, granted_bps: float) -> None:
        upload = pb.Upload(task_id=self.id, payload_bytes=reply.size_bytes)
        upload.digest, upload.start_bytes = self._answer.digest, self._held_bytes
        self._link.send(upload=upload)
        await self._transport.send(reply, upload.start_bytes, limit_bps, granted_bps)

    async def _report(self, failure: Failure | None) -> None:
        await self._answer.stop()
        self._transport.end()
        self._controls.rest()
        self._energy.enter("idle")
        self._outcome.MergeFrom(self._answer.outcome)
        if self._task.compression:
            self._outcome.held_model = self._coder.codec.held
        await self._controls.call(self._controls.hardware.end_slot)
        if failure:
            self._outcome.failure.CopyFrom(failure)
        if report := await self._energy.report():
            self._link.send(energy=report)
        if seen := self._answer.take_training_seen():
            await self._controls.call(self._controls.learning.finish, seen, report, self._outcome)
        self._link.send(outcome=self._outcome)


def _failure_of(error: Exception) -> Failure:
    match error:
        case TaskError():
            _log.error("%s", f"{error}\n{error.traceback}".rstrip())
            return Failure(code=error.failure_code, reason=str(error))
        case DriverError():
            return Failure(code=FailureCode.REFUSED, reason=f"the assignment was refused: {error}")
        case _:
            _log.error("the agent failed in a task", exc_info=error)
            return Failure(code=FailureCode.REFUSED, reason=f"the agent failed: {error!r}")
