"""How a task's message reaches the app, and how the app's reply leaves."""

import asyncio
import time
from abc import ABC, abstractmethod

from fedjoule._buffers import reuse_chunk_memory
from fedjoule_agent._runtime.controls import Controls
from fedjoule_agent._runtime.link import Link
from fedjoule_agent._runtime.training import SHORTEST_WAIT_SECONDS
from fedjoule_agent._trainers import ModTrainer, Reply, TaskError, Trainer
from fedjoule_proto._codec import scale_reply
from fedjoule_proto._wire import (
    CHUNK_BYTES,
    LARGEST_UPLOAD_CHUNK_BYTES,
    UNCONFIRMED_BYTES,
    FailureCode,
    Reassembly,
    Sender,
)
from fedjoule_proto.v1.agent_pb2 import FromAgent, Progress, Task
from fedjoule_proto.v1.common_pb2 import Chunk

# A paced upload is cut into pieces of about this length.
_PACING_STEP_SECONDS = 0.025
_SMALLEST_CHUNK_BYTES = 1024


class Transport(ABC):
    """It serves one task at a time, from `begin` to `end`."""

    trainer: Trainer
    through_superlink: bool
    # Why it cannot serve a task of the other transport.
    refusal: str

    def begin(self, task: Task, link: Link) -> None:
        self._task, self._link = task, link

    def on_chunk(self, chunk: Chunk) -> None: ...  # noqa: B027

    def on_progress(self, arrived_bytes: int) -> None: ...  # noqa: B027

    def skip_download(self) -> None:  # noqa: B027
        """The message is not needed, since its answer is at hand."""

    @abstractmethod
    async def receive(self) -> bytes:
        """Wait for the message. Returns its payload as the trainer takes it."""

    async def correct(self, reply: Reply, payload: bytes, factor: float) -> Reply:
        """Scale the reply's difference from the model. A mod has done so by itself."""
        return reply

    @abstractmethod
    async def pack(self, reply: Reply) -> Reply:
        """The reply as it will travel."""

    @abstractmethod
    async def send(self, reply: Reply, start: int, limit_bps: float, granted_bps: float) -> None:
        """Upload a packed reply from the byte `start`, at no more than `limit_bps`."""

    def end(self) -> None: ...  # noqa: B027


class StreamTransport(Transport):
    """Both travel in chunks, on the agent's own stream."""

    through_superlink = False
    refusal = (
        "its agent runs the app itself, but this run is on a SuperLink; start it with --socket"
    )

    def __init__(self, trainer: Trainer) -> None:
        reuse_chunk_memory()
        self.trainer = trainer
        self._task, self._download = Task(), Reassembly(0)
        self._upload: Sender | None = None

    def begin(self, task: Task, link: Link) -> None:
        is_same = task.payload_digest and task.payload_digest == self._task.payload_digest
        super().begin(task, link)
        self._news, self._is_receiving = asyncio.Event(), True
        # A small message comes whole each time, in chunks that do not say where they belong.
        if is_same and self._download.arrived_bytes and task.payload_bytes > UNCONFIRMED_BYTES:
            self._confirm(self._download.arrived_bytes)
        else:
            self._download = Reassembly(task.payload_bytes)

    def skip_download(self) -> None:
        self._download, self._is_receiving = Reassembly(0), False
        self._confirm(self._task.payload_bytes)

    def on_chunk(self, chunk: Chunk) -> None:
        if not self._is_receiving:
            return
        self._download.add(chunk)
        if self._download.is_complete:
            self._news.set()
        if chunk.HasField("offset"):
            self._confirm(self._download.arrived_bytes)

    def on_progress(self, arrived_bytes: int) -> None:
        if self._upload:
            self._upload.confirm(arrived_bytes)
            self._news.set()

    async def receive(self) -> bytes:
        if not self._download.is_complete:
            await self._news.wait()
        whole, self._download, self._is_receiving = self._download, Reassembly(0), False
        if self._task.payload_digest not in ("", whole.digest):
            raise TaskError(FailureCode.NO_REPLY, "its message does not match its digest")
        return whole.take()

    async def correct(self, reply: Reply, payload: bytes, factor: float) -> Reply:
        if factor == 1:
            return reply
        scaled = await asyncio.to_thread(scale_reply, reply.payload, payload, factor)
        return reply._replace(payload=scaled.payload, uncorrected=scaled.refusal)

    async def pack(self, reply: Reply) -> Reply:
        return reply

    async def send(self, reply: Reply, start: int, limit_bps: float, granted_bps: float) -> None:
        started, link = time.monotonic(), self._link
        step_bytes = max(limit_bps / 8 * _PACING_STEP_SECONDS, _SMALLEST_CHUNK_BYTES)
        allowed_bytes = min(self._task.chunk_bytes or CHUNK_BYTES, LARGEST_UPLOAD_CHUNK_BYTES)
        chunk_bytes = int(min(step_bytes, allowed_bytes))
        upload = self._upload = Sender(reply.payload, chunk_bytes, link.window, start)
        # Not when the socket has taken the bytes, but when they have arrived.
        while not upload.is_done:
            if (message := upload.next_chunk(FromAgent)) is None:
                self._news.clear()
                await self._news.wait()
                continue
            due_at = started + 8 * (upload.sent_bytes - start) / limit_bps
            if (ahead_seconds := due_at - time.monotonic()) > SHORTEST_WAIT_SECONDS:
                await asyncio.sleep(ahead_seconds)
            link.send_message(message)
            if not upload.is_done:
                await link.flushed()

    def end(self) -> None:
        self._upload = None

    def _confirm(self, arrived_bytes: int) -> None:
        self._link.send(progress=Progress(task_id=self._task.task_id, bytes=arrived_bytes))


class SuperLinkTransport(Transport):
    """A SuperNode carries both, and the mod in its `ClientApp` waits for our word."""

    trainer: ModTrainer
    through_superlink = True
    refusal = "its agent was started with --socket, so it takes only runs from `flwr run`"

    def __init__(self, trainer: ModTrainer, controls: Controls) -> None:
        self.trainer, self._controls = trainer, controls

    async def receive(self) -> bytes:
        return await self.trainer.wait_for_message(self._task)

    async def pack(self, reply: Reply) -> Reply:
        if self._task.HasField("assignment"):
            # Flower's own work follows, and must not crawl at the speed that suited training.
            await self._controls.call(self._controls.hardware.restore_speed)
        return reply

    async def send(self, reply: Reply, start: int, limit_bps: float, granted_bps: float) -> None:
        """Nothing here sees that upload, so it is taken to last as long as its slot."""
        seconds = 8 * reply.size_bytes / min(limit_bps, granted_bps)
        await asyncio.sleep(held_seconds := self._controls.held_back_seconds(seconds))
        self.trainer.let_send(reply.payload)
        await asyncio.sleep(seconds - held_seconds)

    def end(self) -> None:
        self.trainer.hang_up()
