"""The one owner of a run, from its caller's request until all is cleaned up."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from enum import Enum, auto

from fedjoule_orchestrator._ledger.rows import RunRow, RunState
from fedjoule_orchestrator._memory import return_freed_memory
from fedjoule_orchestrator._runs.recorder import RunRecorder
from fedjoule_orchestrator._runs.run import Run
from fedjoule_proto.v1 import operator_pb2 as pb

_log = logging.getLogger(__name__)

# By then the last calls of a run have let go of its models.
_SETTLING_SECONDS = 1.0


class Stage(Enum):
    # Loading the policy, and waiting for devices.
    STARTING = auto()
    RUNNING = auto()
    # The devices are restoring their hardware, and sending their last reports.
    ENDING = auto()
    ENDED = auto()


class RunLifecycle:
    """`launch` makes the run, and enters in the stack what must be undone when it ends."""

    def __init__(
        self,
        recorder: RunRecorder,
        caller_id: str,
        launch: Callable[[AsyncExitStack], Awaitable[Run]],
    ) -> None:
        self.run_id, self.caller_id = recorder.run_id, caller_id
        self.stage, self.has_run = Stage.STARTING, False
        # Only while the stage is RUNNING.
        self.run: Run | None = None
        self._recorder = recorder
        self._outcome: tuple[RunState, str] = ("interrupted", "")
        self._ended: str | None = None
        self._calls: set[asyncio.Task[object]] = set()
        self._turn = asyncio.Lock()
        self._task = asyncio.create_task(self._live(launch))
        self._task.add_done_callback(self._on_ended)

    async def news(self) -> AsyncIterator[pb.RunEvent]:
        """All that the run tells its caller, and at last the error that ended it, if any."""
        while (event := await self._recorder.news.get()).WhichOneof("body"):
            yield event
        self._raise_any_error()

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """For one call at a time. Ending the run cancels those that hold or await it."""
        call = asyncio.current_task()
        assert call is not None
        self._calls.add(call)
        try:
            async with self._turn:
                yield
        finally:
            self._calls.discard(call)

    def end(self, state: RunState = "interrupted", error: str = "") -> None:
        """The first call decides what the ledger says."""
        if self.stage in (Stage.STARTING, Stage.RUNNING):
            if self.run:
                self.run.members.is_completed = state == "completed"
            self.stage, self.run, self._outcome = Stage.ENDING, None, (state, error)
            self._task.cancel()

    async def ended(self) -> None:
        await asyncio.wait([self._task])

    async def finish(self, error: str, reached_target: bool) -> None:
        """The app has returned, or has failed with this error."""
        assert self.run is not None
        if not error:
            self._ended = await self.run.conclude(reached_target)
        self.end("failed" if error else "completed", error)
        await self.ended()
        self._raise_any_error()

    async def _live(self, launch: Callable[[AsyncExitStack], Awaitable[Run]]) -> None:
        recorder = self._recorder
        try:
            async with AsyncExitStack() as cleanup:
                try:
                    run = await launch(cleanup)
                    self.stage, self.run, self.has_run = Stage.RUNNING, run, True
                    _log.info("run %s is in progress, with %s", self.run_id, run.planner.policy)
                    done, seconds = recorder.rounds_completed, recorder.elapsed_seconds
                    recorder.news.put_nowait(started(recorder.row, run.settings, done, seconds))
                    await asyncio.Future()
                finally:
                    self.stage, self.run = Stage.ENDING, None
                    for call in self._calls:
                        call.cancel()
        finally:
            if recorder.is_open:
                recorder.close(*self._outcome, self._ended)
            if self._outcome[0] == "completed":
                await asyncio.to_thread(run.exchanges.discard)
            asyncio.get_running_loop().call_later(_SETTLING_SECONDS, return_freed_memory)

    def _on_ended(self, _: object) -> None:
        self.stage = Stage.ENDED
        self._recorder.news.put_nowait(pb.RunEvent())

    def _raise_any_error(self) -> None:
        if not self._task.cancelled():
            self._task.result()


def started(row: RunRow, settings: pb.RunRequest, done: int, elapsed_seconds: float) -> pb.RunEvent:
    news = pb.Started(
        run_id=row.run_id,
        settings=settings,
        policy=row.policy,
        deadline_seconds=row.deadline_seconds,
        elapsed_seconds=elapsed_seconds,
        rounds_completed=done,
        takes_pushes=settings.pushes_at_once,
    )
    return pb.RunEvent(started=news)
