"""The agent's handle on the warm process that runs the user's `ClientApp`."""

import asyncio
import contextlib
import os
import pwd
import signal
import socket
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from fedjoule import InputError
from fedjoule_agent._trainers.frames import Frame, receive_frame, send_frame
from fedjoule_agent._trainers.trainer import TaskError, Trainer
from fedjoule_compat._identity import identify_app
from fedjoule_proto._wire import Config, FailureCode, config_from_wire
from fedjoule_proto.v1.agent_pb2 import Prepare, Task

# How long a cancelled app has to unwind before its process is killed.
_CANCEL_GRACE_SECONDS = 2.0
_READ_BUFFER_BYTES = 4 * 1024 * 1024
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Worker(Trainer):
    """Runs the app in a child process, which is started again whenever it dies.

    The app's `context.state` is kept here, not in the child. So it outlives a crash, and an
    exchange that is repeated starts from the state that it started from before.
    """

    def __init__(
        self,
        app_dir: Path,
        node_config: Sequence[str] = (),
        *,
        default_node_config: Config | None = None,
        user: str | None = None,
        single_threaded: bool = False,
    ) -> None:
        self.app = identify_app(app_dir)
        self._app_dir = app_dir.resolve()
        self._setup = {
            "kind": "setup",
            "app": str(self._app_dir),
            "node_config": list(node_config),
            "default_node_config": default_node_config or {},
        }
        self._spawn_options = _spawn_options(user, single_threaded)
        self._child: _Child | None = None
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
            if (app := identify_app(self._app_dir)) != self.app:
                self.app = app
                await self.close()
            await self._import_again()
        self._run = run
        await self.start()

    async def answer(
        self, task: Task, payload: bytes, on_progress: Callable[[float], None]
    ) -> bytes:
        async with self._turn:
            try:
                child = await self._warm_child()
            except InputError as error:
                raise TaskError(FailureCode.APP_CRASHED, str(error)) from None
            if task.sequence != self._last_sequence:
                self._last_sequence, self._state_before = task.sequence, self._state_after
            self._state_after = self._state_before
            self._is_used = True
            child.send(self._job(task, payload))
            reply = asyncio.ensure_future(child.next_answer(on_progress))
            try:
                frame = await asyncio.shield(reply)
            except asyncio.CancelledError:
                await self._cancel(child, reply)
                raise
        if frame.header["kind"] != "done":
            raise TaskError(frame.header["code"], frame.header["reason"])
        self._state_after = frame.state
        self.is_cold &= not task.HasField("assignment")
        return frame.payload

    async def close(self) -> None:
        if child := self._child:
            self._child = None
            await child.kill()

    def _job(self, task: Task, payload: bytes) -> Frame:
        self._jobs += 1
        header = {
            "kind": "job",
            "job": self._jobs,
            "run_id": task.run_id,
            "sequence": task.sequence,
            "envelope": task.envelope.SerializeToString().hex(),
            "run_config": config_from_wire(self._run.run_config),
            "seed": self._run.seed,
        }
        return Frame(header, payload, self._state_before)

    async def _cancel(self, child: "_Child", reply: asyncio.Future[Frame]) -> None:
        child.send(Frame({"kind": "cancel", "job": self._jobs}))
        try:
            await asyncio.wait([reply], timeout=_CANCEL_GRACE_SECONDS)
        finally:
            if not reply.done():
                await self.close()

    async def _warm_child(self) -> "_Child":
        if self._child and self._child.is_alive:
            return self._child
        await self.close()
        self._child = child = await _Child.spawn(self._spawn_options)
        await self._import_app(child)
        return child

    async def _import_again(self) -> None:
        """An earlier run's model or data may linger in the app's globals."""
        async with self._turn:
            if self._is_used and self._child and self._child.is_alive:
                # An app that cannot be imported twice gets a new process.
                with contextlib.suppress(InputError):
                    await self._import_app(self._child)

    async def _import_app(self, child: "_Child") -> None:
        self.is_cold, self._is_used = True, False
        child.send(Frame(self._setup))
        try:
            frame = await child.next_answer(lambda _: None)
            if frame.header["kind"] != "loaded":
                raise InputError(frame.header["reason"])
        except BaseException:
            await self.close()
            raise


class _Child:
    def __init__(
        self,
        process: asyncio.subprocess.Process,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
    ) -> None:
        self._process, self._reader, self._writer = process, reader, writer
        self._killed = False

    @classmethod
    async def spawn(cls, options: dict[str, Any]) -> "_Child":
        ours, theirs = socket.socketpair()
        command = [sys.executable, "-P", "-m", "fedjoule_compat._worker.client_app"]
        with theirs:
            try:
                process = await asyncio.create_subprocess_exec(
                    *command,
                    str(theirs.fileno()),
                    pass_fds=[theirs.fileno()],
                    stdin=asyncio.subprocess.DEVNULL,
                    # What the app prints is a log, and must not mix with a command's result.
                    stdout=sys.__stderr__,
                    start_new_session=True,
                    **options,
                )
            except OSError as error:
                ours.close()
                raise InputError(
                    f"the training user cannot run {sys.executable} ({error.strerror}). "
                    "Install Python and fedjoule where that user can read them."
                ) from None
        return cls(process, *await asyncio.open_connection(sock=ours, limit=_READ_BUFFER_BYTES))

    @property
    def is_alive(self) -> bool:
        return self._process.returncode is None

    def send(self, frame: Frame) -> None:
        send_frame(self._writer, frame)

    async def next_answer(self, on_progress: Callable[[float], None]) -> Frame:
        """The next frame that is not progress. The child's death is an answer too."""
        try:
            while (frame := await receive_frame(self._reader)).header["kind"] == "progress":
                on_progress(float(frame.header["fraction"]))
        except (EOFError, OSError, ValueError):
            await self.kill()
            reason = f"the ClientApp's process ended with status {self._process.returncode}"
            return Frame({"kind": "failed", "code": FailureCode.APP_CRASHED, "reason": reason})
        return frame

    async def kill(self) -> None:
        if not self._killed:
            self._killed = True
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._writer.close()
        await self._process.wait()


def _spawn_options(user: str | None, single_threaded: bool) -> dict[str, Any]:
    environment = dict(os.environ)
    if single_threaded:
        environment |= dict.fromkeys(_THREAD_LIMITS, "1")
    if user is None:
        return {"env": environment}
    try:
        account = pwd.getpwnam(user)
    except KeyError:
        raise InputError(f"there is no user {user!r} to run training as.") from None
    if account.pw_uid == os.geteuid():
        return {"env": environment}
    return {
        "env": environment | {"HOME": account.pw_dir, "USER": user, "LOGNAME": user},
        "user": account.pw_uid,
        "group": account.pw_gid,
        "extra_groups": os.getgrouplist(user, account.pw_gid),
    }
