"""The agent's handle on the warm process that runs the user's `ClientApp`."""

import asyncio
import contextlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from fedjoule import InputError
from fedjoule_agent._trainers.app_process import AppEnvironment
from fedjoule_agent._trainers.trainer import (
    OnProgress,
    Reply,
    TaskError,
    Trainer,
    job_fields,
    work_done,
)
from fedjoule_compat._child import ChildProcess, Frame
from fedjoule_compat._identity import identify_app
from fedjoule_proto._codec import split_at_arrays
from fedjoule_proto._wire import Config, FailureCode, fields_of, stable_id
from fedjoule_proto.v1.agent_pb2 import Prepare, Task
from fedjoule_proto.v1.common_pb2 import AppIdentity, Envelope

# How long a cancelled app has to unwind before its process is killed.
_CANCEL_GRACE_SECONDS = 2.0
_FIRST_MESSAGE_SECONDS = 600


class Worker(Trainer):
    """Runs the app in a child process, which is started again whenever it dies.

    The app's `context.state` is kept here, not in the child. So it outlives a crash, and an
    exchange that is repeated starts from the state that it started from before.
    """

    def __init__(
        self,
        app_dir: Path,
        environment: AppEnvironment,
        node_config: Sequence[str] = (),
        default_node_config: Config | None = None,
    ) -> None:
        self.app, self._environment = identify_app(app_dir), environment
        self._app_dir = app_dir.resolve()
        self._setup: dict[str, Any] = {
            "app": str(self._app_dir),
            "node_config": list(node_config),
            "default_node_config": default_node_config or {},
        }
        self._child: ChildProcess | None = None
        self._turn = asyncio.Lock()
        self._run = Prepare()
        self._jobs = 0
        # Whether the app has answered since it was imported.
        self._is_used = False
        self._last_sequence = 0
        self._state_before = self._state_after = b""

    async def start(self) -> None:
        async with self._turn:
            await self._warm_child()

    async def prepare(self, run: Prepare) -> None:
        if run.run_id != self._run.run_id:
            self._last_sequence, self._state_before, self._state_after = 0, b"", b""
            # The folder may hold a data set, and the lease must be kept meanwhile.
            if (app := await self.current_app()) != self.app:
                self.app = app
                await self.close()
            await self._import_again()
        self._run = run
        await self.start()

    async def current_app(self) -> AppIdentity:
        return await asyncio.to_thread(identify_app, self._app_dir)

    async def answer(
        self, task: Task, payload: bytes | memoryview, on_progress: OnProgress
    ) -> Reply:
        async with self._turn:
            try:
                child = await self._warm_child()
            except InputError as error:
                raise TaskError(FailureCode.APP_CRASHED, str(error)) from None
            if task.sequence != self._last_sequence:
                self._last_sequence, self._state_before = task.sequence, self._state_after
            self._state_after, self._is_used = self._state_before, True
            self._jobs += 1
            job = job_fields(self._run, task) | {"job": self._jobs}
            job.update(run_number=stable_id(task.run_id), envelope=fields_of(task.envelope))
            # Each array goes by itself, so the child reads it straight into its place.
            with payload if isinstance(payload, memoryview) else memoryview(payload) as whole:
                parts = split_at_arrays(whole)
            asking = _ask(child, on_progress, "job", *parts, self._state_before, **job)
            try:
                answer = await asyncio.shield(asking)
            except asyncio.CancelledError:
                await self._cancel(child, asking)
                raise
        if answer["kind"] != "done":
            code = answer.get("code", FailureCode.APP_RAISED)
            raise TaskError(code, answer["reason"], answer.get("traceback", ""))
        update, self._state_after = answer["blobs"]
        self.is_cold &= not task.HasField("assignment")
        return Reply(update, len(update), answer["samples"], **work_done(job, answer))

    async def first_message(self, run_config: Sequence[str]) -> tuple[Envelope, bytes, Config]:
        """A real training message from the app's own `ServerApp`, and the whole run config."""
        try:
            with contextlib.closing(self._environment.spawn("first_message")) as child:
                child.send("setup", run_config=run_config, **self._setup)
                answer = await asyncio.to_thread(child.receive, _FIRST_MESSAGE_SECONDS)
        except TimeoutError:
            raise InputError(
                f"the ServerApp sent no training in {_FIRST_MESSAGE_SECONDS} s."
            ) from None
        except EOFError:
            raise InputError(f"the ServerApp's process ended with status {child.status}.") from None
        if answer["kind"] == "failed":
            raise InputError(answer["reason"])
        return Envelope(**answer["envelope"]), answer["blobs"][0], answer["run_config"]

    async def close(self) -> None:
        if child := self._child:
            self._child = None
            await asyncio.to_thread(child.close)

    async def _cancel(self, child: ChildProcess, asking: asyncio.Future[Frame]) -> None:
        # Not awaited: it may stand behind a model that a stuck child does not read.
        cancel = partial(child.send, "cancel", job=self._jobs)
        asyncio.get_running_loop().run_in_executor(None, cancel)
        try:
            await asyncio.wait([asking], timeout=_CANCEL_GRACE_SECONDS)
        finally:
            if not asking.done():
                await self.close()

    async def _warm_child(self) -> ChildProcess:
        if self._child and self._child.status is None:
            return self._child
        await self.close()
        self._child = child = self._environment.spawn("client_app")
        await self._import_app(child)
        return child

    async def _import_again(self) -> None:
        """An earlier run's model or data may linger in the app's globals."""
        async with self._turn:
            is_stale = self._is_used or self.missing_dependencies
            if is_stale and self._child and self._child.status is None:
                # An app that cannot be imported twice gets a new process.
                with contextlib.suppress(InputError):
                    await self._import_app(self._child)

    async def _import_app(self, child: ChildProcess) -> None:
        self.is_cold, self._is_used = True, False
        try:
            answer = await _ask(child, lambda _: None, "setup", **self._setup)
            if answer["kind"] != "loaded":
                raise InputError(answer["reason"])
            self.missing_dependencies = answer["missing"]
        except BaseException:
            await self.close()
            raise


def _ask(
    child: ChildProcess,
    on_progress: OnProgress,
    kind: str,
    *blobs: bytes | memoryview,
    **fields: Any,
) -> asyncio.Future[Frame]:
    """The next frame that is not progress. The child's death is an answer too."""
    loop = asyncio.get_running_loop()

    def converse() -> Frame:
        child.send(kind, *blobs, **fields)
        for blob in blobs:
            if isinstance(blob, memoryview):
                blob.release()
        try:
            while (frame := child.receive())["kind"] == "progress":
                loop.call_soon_threadsafe(on_progress, float(frame["fraction"]))
        except EOFError:
            child.close()
            reason = f"the ClientApp's process ended with status {child.status}"
            return {"kind": "failed", "code": FailureCode.APP_CRASHED, "reason": reason}
        return frame

    return loop.run_in_executor(None, converse)
