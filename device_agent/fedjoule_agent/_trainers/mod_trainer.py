"""Training that a Flower SuperNode runs. Our mod in its `ClientApp` calls in before and after.

They exchange frames over a Unix socket. With > from the mod and < to it:

    > hello     < device
    > begin     < go       > progress..., done     < send

Under compression "begin" and "send" carry coded bytes, and "go" and "done" plain ones.
The agent may answer "refused", and the mod "failed". Hanging up cancels the task.
"""

import asyncio
import os
import pwd
import socket
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any

from fedjoule import InputError
from fedjoule_agent._trainers.trainer import (
    OnProgress,
    Reply,
    TaskError,
    Trainer,
    job_fields,
    work_done,
)
from fedjoule_compat._child import Frame, decode_line, encode_line
from fedjoule_proto._wire import SUPERLINK_FINGERPRINT, Config, FailureCode
from fedjoule_proto.v1.agent_pb2 import Prepare, Task
from fedjoule_proto.v1.common_pb2 import AppIdentity

# A message may overtake its task, which comes another way.
_OVERTAKING_SECONDS = 5.0
_PAST_TASKS_KEPT = 16
_BROKEN_CALL = (EOFError, OSError, ValueError, KeyError, TypeError, OverflowError, RecursionError)


class _Call:
    """One connection from the mod."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer
        self._blob_sizes: list[int] = []

    async def receive(self) -> Frame:
        frame = decode_line(await self._reader.readline())
        self._blob_sizes = frame.get("blobs", [])
        return frame

    async def receive_blob(self) -> bytes:
        """That of the last frame, or nothing."""
        return await self._reader.readexactly(sum(self._blob_sizes))

    def send(self, kind: str, blob: bytes | memoryview = b"", **fields: Any) -> None:
        self._writer.write(encode_line(kind, blobs=[len(blob)] if blob else [], **fields))
        self._writer.write(blob)

    def hang_up(self) -> None:
        self._writer.close()


class ModTrainer(Trainer):
    """Messages and replies pass through the SuperLink. Only compressed ones come by here too."""

    def __init__(
        self, device_id: str, path: Path, default_node_config: Config | None, user: str | None
    ) -> None:
        self.app = AppIdentity(name="from-superlink", fingerprint=SUPERLINK_FINGERPRINT)
        self._id, self._path, self._user = device_id, path, user
        self._node_config = default_node_config or {}
        self._run = Prepare()
        self._server: asyncio.Server | None = None
        self._callers: dict[str, _Call] = {}
        self._has_caller = asyncio.Event()
        self._past_tasks: deque[str] = deque(maxlen=_PAST_TASKS_KEPT)
        self._call: _Call | None = None

    async def start(self) -> None:
        listener = _listen(self._path, self._user)
        self._server = await asyncio.start_unix_server(self._on_call, sock=listener, limit=2**17)

    async def prepare(self, run: Prepare) -> None:
        # Each message gets a new process, so only a run's first is colder than the rest.
        self.is_cold |= run.run_id != self._run.run_id
        self._run = run

    async def wait_for_message(self, task: Task) -> bytes:
        """Wait until the mod has this task's message. Returns it if it is compressed."""
        try:
            while task.task_id not in self._callers:
                self._has_caller.clear()
                await self._has_caller.wait()
        finally:
            self._past_tasks.append(task.task_id)
        self._call = self._callers.pop(task.task_id)
        try:
            return await self._call.receive_blob()
        except _BROKEN_CALL:
            raise _crashed() from None

    async def answer(
        self, task: Task, payload: bytes | memoryview, on_progress: OnProgress
    ) -> Reply:
        assert self._call is not None
        job = job_fields(self._run, task)
        self._call.send("go", payload, node_config=self._node_config, **job)
        try:
            while (line := await self._call.receive())["kind"] == "progress":
                if 0 < (fraction := float(line["fraction"])) < 1:
                    on_progress(fraction)
            if line["kind"] != "done":
                reason, traceback = str(line["reason"]), str(line.get("traceback", ""))
                raise TaskError(FailureCode.APP_RAISED, reason, traceback)
            reply = await self._call.receive_blob()
            size_bytes = min(max(int(line["bytes"]), 1), 2**53)
        except _BROKEN_CALL:
            raise _crashed() from None
        self.is_cold &= not task.HasField("assignment")
        return Reply(reply, size_bytes, uncorrected=line.get("uncorrected"), **work_done(job, line))

    def let_send(self, coded: bytes) -> None:
        """Have the mod hand its reply to the SuperNode."""
        if self._call:
            self._call.send("send", coded)

    def hang_up(self) -> None:
        """This stops an app that is still at work."""
        if self._call:
            self._call.hang_up()
            self._call = None

    async def close(self) -> None:
        if self._server:
            self._server.close()
            self._path.unlink(missing_ok=True)

    async def _on_call(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        call = _Call(reader, writer)
        try:
            async with asyncio.timeout(_OVERTAKING_SECONDS):
                line = await call.receive()
            if line["kind"] == "hello":
                call.send("device", id=self._id)
            else:
                self._hold(str(line["task"]), call)
                return
        except _BROKEN_CALL as error:
            call.send("refused", reason=str(error))
        call.hang_up()

    def _hold(self, task_id: str, call: _Call) -> None:
        if task_id in self._past_tasks or task_id in self._callers:
            raise ValueError("the message came after its task had ended")

        def refuse_if_unclaimed() -> None:
            if self._callers.get(task_id) is call:
                del self._callers[task_id]
                call.send("refused", reason="the orchestrator has sent no task for this message")
                call.hang_up()

        self._callers[task_id] = call
        self._has_caller.set()
        asyncio.get_running_loop().call_later(_OVERTAKING_SECONDS, refuse_if_unclaimed)


def _crashed() -> TaskError:
    return TaskError(FailureCode.APP_CRASHED, "the ClientApp's process ended")


def _listen(path: Path, user: str | None) -> socket.socket:
    """A socket that only `user`, or else our own user, can call."""
    listener = socket.socket(socket.AF_UNIX)
    try:
        if path.is_socket():
            with socket.socket(socket.AF_UNIX) as probe, suppress(ConnectionRefusedError):
                probe.connect(str(path))
                raise OSError("another agent is listening there")
            path.unlink()
        elif path.exists():
            raise OSError("something other than a socket is there")
        listener.bind(str(path))
        path.chmod(0o600)
        if user is not None and os.geteuid() == 0:
            os.chown(path, pwd.getpwnam(user).pw_uid, -1)
        listener.listen()
    except OSError as error:
        listener.close()
        raise InputError(f"--socket {path}: {error.strerror or error}.") from None
    return listener
