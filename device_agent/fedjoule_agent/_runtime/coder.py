"""Decode a run's messages and code its replies, in a thread, so that heartbeats go on."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from fedjoule_agent._runtime.controls import Controls
from fedjoule_agent._runtime.remainders import StoredRemainders
from fedjoule_agent._trainers import Reply, TaskError
from fedjoule_proto._codec import NOT_THE_MODEL, CodecError, DeviceCodec, Received, Remainders
from fedjoule_proto._wire import FailureCode
from fedjoule_proto.v1.agent_pb2 import Outcome, Task

_Result = TypeVar("_Result")


class Coder:
    """What a device keeps for compression from one task of a run to the next.

    Args:
        device_id: the device's id.
        folder: where to keep remainders. With None they do not outlive the run's stay.
    """

    def __init__(self, device_id: str, folder: Path | None) -> None:
        self._device_id, self._folder = device_id, folder
        # One thread, so that a cancelled task's coding ends before the next task's begins.
        self.thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="codec")
        self.start_run("")

    def start_run(self, run_id: str) -> None:
        """Let go of the last run's model."""
        self._remainders = Remainders()
        if self._folder and run_id:
            self._remainders = StoredRemainders(self._folder, self._device_id, run_id)
        self.codec = DeviceCodec("none", self._remainders)

    def end_run(self, *, is_completed: bool) -> None:
        """Any other run may yet be resumed, so its remainders stay."""
        if is_completed:
            self.thread.submit(self._remainders.discard)
        self.start_run("")


class TaskCoding:
    """One task's coding. What it observes goes into `outcome`."""

    def __init__(self, coder: Coder, controls: Controls, task: Task, outcome: Outcome) -> None:
        self._thread, self._codec = coder.thread, coder.codec
        self._controls, self._task, self._outcome = controls, task, outcome
        self._received: Received | None = None

    @property
    def is_on(self) -> bool:
        """Known once the message has been decoded."""
        return self._received is not None

    async def decode(self, data: bytes) -> bytes:
        # A SuperNode whose mod is too old to code passes no bytes on.
        if not (self._task.compression and data):
            return data
        began_at = time.monotonic()
        try:
            self._received = await self._in_thread(lambda: self._codec.receive(data))
        except CodecError as error:
            raise TaskError(FailureCode.NO_REPLY, f"its message was of no use: {error}") from None
        finally:
            self._outcome.held_model = self._codec.held
        await self._account(began_at, len(self._received.payload))
        return self._received.payload

    async def encode(self, reply: Reply, budget_bits: float | None = None) -> Reply:
        received, self._received, task = self._received, None, self._task
        if received is None:
            return reply
        began_at, self._codec.compression = time.monotonic(), task.compression
        upload = await self._in_thread(
            lambda: self._codec.send(
                reply.payload,
                received,
                task.sequence,
                may_round=task.HasField("assignment"),
                budget_bits=budget_bits,
            )
        )
        self._outcome.reply_is_not_model = upload.fallback == NOT_THE_MODEL
        await self._account(began_at, reply.size_bytes)
        return reply._replace(payload=upload.data, size_bytes=len(upload.data))

    async def _in_thread(self, work: Callable[[], _Result]) -> _Result:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)

    async def _account(self, began_at: float, plain_bytes: int) -> None:
        await asyncio.sleep(began_at + self._controls.charge_coding(plain_bytes) - time.monotonic())
        self._outcome.coding_seconds += time.monotonic() - began_at
