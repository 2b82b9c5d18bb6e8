"""The app's answer to one message. The work on it, and the reply, outlast a connection."""

import asyncio
import time
from typing import cast

from fedjoule._control import Assignment, Work, upload_budget_bits
from fedjoule_agent._learning.from_rounds import Training
from fedjoule_agent._metering.energy_log import EnergyLog
from fedjoule_agent._runtime.coder import Coder, TaskCoding
from fedjoule_agent._runtime.controls import Controls
from fedjoule_agent._runtime.training import PacedTraining
from fedjoule_agent._runtime.transport import Transport
from fedjoule_agent._trainers import Reply
from fedjoule_proto._wire import digest_of
from fedjoule_proto.v1.agent_pb2 import Outcome, Task

# Reading less than this on the event loop is quicker than handing it to a thread.
_SMALL_BYTES = 2**20


class Answer:
    """What it observes goes into `outcome`."""

    def __init__(
        self, task: Task, controls: Controls, transport: Transport, energy: EnergyLog, coder: Coder
    ) -> None:
        self.run_id, self.outcome = task.run_id, Outcome()
        # None until the message has arrived.
        self.reply: asyncio.Task[Reply] | None = None
        self.digest = ""
        self._task, self._controls, self._transport, self._energy = (
            task,
            controls,
            transport,
            energy,
        )
        self._coding = TaskCoding(coder, controls, task, self.outcome)
        self._training: PacedTraining | None = None
        self._payload, self._has_hardware = b"", True

    @property
    def is_in_progress(self) -> bool:
        return self.reply is not None and not self.reply.done()

    def serves(self, task: Task) -> bool:
        """Whether this task is the same message again, and nothing has gone wrong with it."""
        if task.sequence != self._task.sequence:
            return False
        reply = self.reply
        if reply is None or (reply.done() and (reply.cancelled() or reply.exception())):
            return False
        return bool(task.message_digest) and _identity(task) == _identity(self._task)

    def start(self, payload: bytes, plan: tuple[Assignment, Work] | None) -> None:
        self._payload = payload
        self.reply = asyncio.create_task(self._make(plan))
        # With the connection lost, nobody may ever ask why it failed.
        self.reply.add_done_callback(lambda done: done.cancelled() or done.exception())

    def let_go_of_hardware(self) -> None:
        self._has_hardware = False
        if self._training:
            self._training.let_go()

    def take_training_seen(self) -> Training | None:
        """Once, since a device learns from a training together with its energy report."""
        training, self._training = self._training, None
        return training.seen if training else None

    async def stop(self) -> None:
        """A reply that is finished stays."""
        if self.reply and self.reply.cancel():
            await asyncio.wait([self.reply])

    async def _make(self, plan: tuple[Assignment, Work] | None) -> Reply:
        try:
            reply = await (self._train(*plan) if plan else self._evaluate())
        finally:
            self._controls.rest()
            self._energy.enter("idle")
        if len(data := reply.payload) < _SMALL_BYTES:
            self.digest = digest_of(data)
        else:
            self.digest = await asyncio.to_thread(digest_of, data)
        return reply

    async def _decode(self) -> bytes:
        payload, self._payload = self._payload, b""
        return await self._coding.decode(payload)

    async def _evaluate(self) -> Reply:
        self._energy.enter("evaluate")
        payload = memoryview(await self._decode())
        self._controls.start_evaluating()
        reply = await self._transport.trainer.answer(self._task, payload, lambda _: None)
        if self._coding.is_on:
            self._controls.rest()
        return await self._transport.pack(await self._coding.encode(reply))

    async def _train(self, assignment: Assignment, work: Work) -> Reply:
        hardware = self._controls.hardware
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
        payload = memoryview(await self._decode())
        # Only a correction needs the model here once the app has it.
        model = cast(bytes, payload.obj) if work.work_correction else b""
        training = self._training = PacedTraining(self._controls, steered, self.outcome)
        if not self._has_hardware:
            training.let_go()
        reply = await training.run(self._transport.trainer, self._task, payload, work)
        factor = work.update_scale(reply.steps or work.steps)
        reply = await self._transport.correct(reply, model, factor)
        self.outcome.uncorrected = str(reply.uncorrected or "")
        if self._coding.is_on:
            await self._controls.start_coding(assignment.device)
            if assignment.upload_due_seconds is not None:
                await self._controls.sense()
            gain, seconds = self._controls.gain, time.monotonic() - arrived_at
            reply = await self._coding.encode(reply, upload_budget_bits(assignment, gain, seconds))
        return await self._transport.pack(reply)


def _identity(task: Task) -> tuple[object, ...]:
    kind = task.envelope.message_type, task.HasField("assignment"), bool(task.compression)
    return task.run_id, task.message_digest, task.is_rounded, kind
