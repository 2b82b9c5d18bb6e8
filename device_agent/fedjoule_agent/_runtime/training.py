"""Run the app's training, and steer the device's setting while it runs."""

import asyncio
import math
import time
from collections import defaultdict, deque
from typing import NamedTuple

from fedjoule._control import Assignment, Pacer, Work
from fedjoule._model import Setting, mean_knobs
from fedjoule_agent._learning.from_rounds import Training
from fedjoule_agent._runtime.controls import Controls
from fedjoule_agent._trainers import Reply, Trainer
from fedjoule_proto._wire import work_to_wire
from fedjoule_proto.v1.agent_pb2 import Outcome, Task

# Sleeping for less than this is no more exact than not sleeping.
SHORTEST_WAIT_SECONDS = 0.0005


class _Change(NamedTuple):
    wanted: Setting
    # By knob, what was really set.
    actual: dict[str, float]
    started_seconds: float
    ended_seconds: float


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
        self._news, self._loop = asyncio.Event(), asyncio.get_running_loop()
        self._is_steering = True
        self._started = time.monotonic()
        self._changes: list[_Change] = []
        # Set once the training has ended well.
        self.seen: Training | None = None

    def let_go(self) -> None:
        """The hardware has been handed back, and training goes on at whatever speed it gives."""
        self._is_steering = False
        if self.seen:
            # The report that goes with its outcome may no longer hold its energy.
            self.seen = self.seen._replace(is_typical=False)

    async def run(self, trainer: Trainer, task: Task, payload: memoryview, work: Work) -> Reply:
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
            if answer.cancel():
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
            alarm = self._loop.call_later(min(waits), self._news.set) if waits else None
            try:
                await self._news.wait()
            finally:
                if alarm:
                    alarm.cancel()

    async def _steer(self, progress: float | None) -> float | None:
        if not self._is_steering:
            return None
        pace = self._pacer.update(self._elapsed_seconds, progress)
        controls, hardware = self._controls, self._controls.hardware
        device, setting = self._assignment.device, pace.setting
        if setting is None:
            if progress is None:
                await controls.call(hardware.restore_speed)
                hertz, _, knobs = self._assignment.compute[0]
                hardware.note_activity(device, hertz, None, knobs)
        elif not self._changes or setting != self._changes[-1].wanted:
            started_seconds = self._elapsed_seconds
            actual = await controls.call(hardware.set_setting, setting)
            self._changes.append(_Change(setting, actual, started_seconds, self._elapsed_seconds))
            hertz = actual.get("frequency_hertz", setting.frequency_hertz)
            hardware.note_activity(device, hertz, None, pace.knobs)
        return pace.until_seconds

    def _observe(self, reply: Reply, has_first_use: bool) -> None:
        seconds = self._outcome.compute_seconds = self._elapsed_seconds
        if self._is_steering and not has_first_use:
            self._outcome.slowdown = self._pacer.slowdown(seconds, reply.steps)
        changes, holds = self._changes, self._controls.hardware.holds
        ends = [change.ended_seconds for change in changes[1:]] + [seconds]
        spans = [(each, end - each.ended_seconds) for each, end in zip(changes, ends, strict=False)]
        figures = mean_knobs((each.actual, span) for each, span in spans)
        figures |= {"local_steps": reply.steps, "batches_per_step": reply.batches_per_step}
        for name, value in figures.items():
            if value is not None:
                setattr(self._outcome, name, value)
        seconds_at: dict[Setting, float] = defaultdict(float)
        for change, span in spans:
            seconds_at[change.wanted] += span
        self.seen = Training(
            seconds=dict(seconds_at),
            switches_seconds=[each.ended_seconds - each.started_seconds for each in changes[1:]],
            steps=reply.steps or self._assignment.local_steps,
            samples=reply.samples,
            is_typical=self._is_steering
            and not has_first_use
            and all(holds(*change[:2]) for change in changes),
        )
