"""Run the app's training, and steer the CPU's clock while it runs."""

import asyncio
import math
import time
from collections import deque

from fedjoule._control import Assignment, Pacer, Work
from fedjoule_agent._runtime.controls import Controls
from fedjoule_agent._trainers import Reply, Trainer
from fedjoule_proto._wire import work_to_wire
from fedjoule_proto.v1.agent_pb2 import Outcome, Task

# Sleeping for less than this is no more exact than not sleeping.
SHORTEST_WAIT_SECONDS = 0.0005


class PacedTraining:
    """One round's training. What it observes goes into `outcome`."""

    def __init__(self, controls: Controls, assignment: Assignment, outcome: Outcome) -> None:
        self._controls = controls
        self._assignment = assignment
        self._outcome = outcome
        self._pacer = Pacer(assignment)
        # The app's progress reports. An emulated CPU holds each back until it has come as far.
        # Infinity stands for the reply.
        self._milestones: deque[float] = deque()
        self._news = asyncio.Event()
        self._started = time.monotonic()
        self._wanted_hertz: float | None = None
        self._clock_changes: list[tuple[float, float]] = []

    async def run(self, trainer: Trainer, task: Task, payload: bytes, work: Work) -> Reply:
        was_cold = trainer.is_cold
        next_change_seconds = await self._steer(None)
        work = self._controls.start_training(task.round, self._assignment, work)
        task.work.CopyFrom(work_to_wire(work))
        answer = asyncio.ensure_future(trainer.answer(task, payload, self._reach))
        answer.add_done_callback(self._on_answer)
        try:
            while True:
                progress = await self._next_milestone(next_change_seconds)
                if answer.done() and (progress == math.inf or answer.exception()):
                    break
                next_change_seconds = await self._steer(progress)
        finally:
            answer.cancel()
            await asyncio.wait([answer])
        update = answer.result()
        self._observe(update, has_first_use=was_cold or trainer.is_cold)
        return update

    @property
    def _elapsed_seconds(self) -> float:
        return time.monotonic() - self._started

    def _on_answer(self, answer: asyncio.Future[Reply]) -> None:
        if not (answer.cancelled() or answer.exception()):
            self._controls.note_steps_done(answer.result().steps or self._assignment.local_steps)
        self._reach(math.inf)

    def _reach(self, fraction: float) -> None:
        self._milestones.append(fraction)
        self._news.set()

    async def _next_milestone(self, until_seconds: float | None) -> float | None:
        """The next progress reached, or None if `until_seconds` comes first."""
        while True:
            waits = [] if until_seconds is None else [until_seconds - self._elapsed_seconds]
            if self._milestones:
                held_seconds = self._controls.seconds_until(self._milestones[0])
                if held_seconds < SHORTEST_WAIT_SECONDS:
                    return self._milestones.popleft()
                waits.append(held_seconds)
            if until_seconds is not None and waits[0] <= 0:
                await asyncio.sleep(0)
                return None
            self._news.clear()
            try:
                async with asyncio.timeout(min(waits, default=None)):
                    await self._news.wait()
            except TimeoutError:
                continue

    async def _steer(self, progress: float | None) -> float | None:
        pace = self._pacer.update(self._elapsed_seconds, progress)
        controls, hardware = self._controls, self._controls.hardware
        if pace.frequency_hertz is None:
            if not self._clock_changes and progress is None:
                await controls.call(hardware.restore, "cpu")
                forecast_hertz = self._assignment.compute[0].frequency_hertz
                hardware.note_activity(self._assignment.device, forecast_hertz, None)
        elif pace.frequency_hertz != self._wanted_hertz:
            self._wanted_hertz = pace.frequency_hertz
            hertz = await controls.call(hardware.set_frequency, pace.frequency_hertz)
            hardware.note_activity(self._assignment.device, hertz or self._wanted_hertz, None)
            if hertz is not None:
                self._clock_changes.append((self._elapsed_seconds, hertz))
        return pace.until_seconds

    def _observe(self, reply: Reply, has_first_use: bool) -> None:
        seconds = self._outcome.compute_seconds = self._elapsed_seconds
        self._outcome.MergeFrom(
            Outcome(local_steps=reply.steps, batches_per_step=reply.batches_per_step)
        )
        if not has_first_use:
            self._outcome.slowdown = self._pacer.slowdown(seconds, reply.steps)
        if changes := self._clock_changes:
            ends = [start for start, _ in changes[1:]] + [seconds]
            cycles = sum((end - at) * hertz for (at, hertz), end in zip(changes, ends, strict=True))
            self._outcome.frequency_hertz = cycles / (seconds - changes[0][0])
