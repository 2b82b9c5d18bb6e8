"""The one owner of a run, from its caller's request until all is cleaned up."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from enum import Enum, auto

from fedjoule._buffers import return_freed_memory
from fedjoule_orchestrator._ledger.rows import RunRow, RunState
from fedjoule_orchestrator._runs.launch import Launch
from fedjoule_orchestrator._runs.run import Run, run_stopped
from fedjoule_proto.v1 import operator_pb2 as pb

_log = logging.getLogger(__name__)

# By then the last calls of a run have let go of its models.
_SETTLING_SECONDS = 1.0


class Stage(Enum):
    # Waiting for other runs to let go of its devices.
    QUEUED = auto()
    # Loading the policy, and waiting for devices.
    STARTING = auto()
    RUNNING = auto()
    # The devices are restoring their hardware, and sending their last reports.
    ENDING = auto()
    ENDED = auto()


class RunLifecycle:
    """`launch` makes the run once `await_turn` has returned. `on_stage` is told each new stage."""

    def __init__(
        self,
        launch: Launch,
        await_turn: Callable[[], Awaitable[None]],
        on_stage: Callable[["RunLifecycle"], None],
    ) -> None:
        self.launch = launch
        self.run_id, self.caller_id = launch.recorder.run_id, launch.request.caller_id
        self.stage, self.has_run, self.is_stopped = Stage.QUEUED, False, False
        # Only while the stage is RUNNING.
        self.run: Run | None = None
        # What the ledger is to say at the end.
        self.state: RunState = "interrupted"
        self._error = ""
        self._ended: str | None = None
        self._recorder, self._on_stage = launch.recorder, on_stage
        self._calls: set[asyncio.Task[object]] = set()
        self._turn = asyncio.Lock()
        self._task = asyncio.create_task(self._live(await_turn))
        self._task.add_done_callback(self._on_ended)

    @property
    def is_alive(self) -> bool:
        return self.stage not in (Stage.ENDING, Stage.ENDED)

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
        except asyncio.CancelledError:
            if not self.is_stopped or call.uncancel():
                raise
            raise run_stopped(self.run_id) from None
        finally:
            self._calls.discard(call)

    def end(self, state: RunState = "interrupted", error: str = "") -> None:
        """The first call decides what the ledger says."""
        if self.is_alive:
            if self.run:
                self.run.members.is_completed = state == "completed"
            self.state, self._error = state, error
            self._enter(Stage.ENDING)
            self._task.cancel()

    def stop_at_once(self) -> None:
        """Drop whatever it is doing. Its caller is told so, and may then finish the run."""
        self.is_stopped = True
        self.end()

    async def ended(self) -> None:
        await asyncio.wait([self._task])

    async def finish(self, request: pb.FinishRunRequest) -> None:
        """The app has returned, or has failed with the request's error."""
        if self.run and not request.error:
            self._ended = await self.run.conclude(request)
        self.end("failed" if request.error else "completed", request.error)
        await self.ended()
        self._raise_any_error()

    async def _live(self, await_turn: Callable[[], Awaitable[None]]) -> None:
        recorder = self._recorder
        try:
            async with AsyncExitStack() as cleanup:
                try:
                    self.launch.check(cleanup)
                    await await_turn()
                    self._enter(Stage.STARTING)
                    run = await self.launch.run()
                    self.has_run = True
                    self._enter(Stage.RUNNING, run)
                    _log.info("run %s is in progress, with %s", self.run_id, run.planner.policy)
                    done, seconds = recorder.rounds_completed, recorder.elapsed_seconds
                    recorder.news.put_nowait(started(recorder.row, run.settings, done, seconds))
                    await asyncio.Future()
                finally:
                    self._enter(Stage.ENDING)
                    for call in self._calls:
                        call.cancel()
        finally:
            if recorder.is_open:
                # Only a run that completed has an ending. On any other that would mark a stop.
                recorder.close(self.state, self._error, self._ended if self._is_done else None)
            if self._is_done:
                await asyncio.to_thread(run.exchanges.discard)
            asyncio.get_running_loop().call_later(_SETTLING_SECONDS, return_freed_memory)

    @property
    def _is_done(self) -> bool:
        return self.state == "completed"

    def _enter(self, stage: Stage, run: Run | None = None) -> None:
        self.stage, self.run = stage, run
        self._on_stage(self)

    def _on_ended(self, _: object) -> None:
        self._enter(Stage.ENDED)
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
