"""One connection to the orchestrator."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator
from typing import Any

import grpc

from fedjoule_proto._channels import Endpoint, UnreachableError, error_of_call
from fedjoule_proto._wire import SendWindow, take_batch, unbatched
from fedjoule_proto.v1.agent_pb2 import FromAgent, ToAgent
from fedjoule_proto.v1.agent_pb2_grpc import AgentServiceStub

# Until the orchestrator has named its lease. It may first wait out a namesake's lease.
_WELCOME_SECONDS = 30.0


class Link:
    """Messages leave through one queue, so that a cancelled sender cannot break the stream."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.lease_seconds = self.heartbeat_seconds = _WELCOME_SECONDS
        # None until an orchestrator says that it confirms chunks.
        self.window: SendWindow | None = None
        self.sent_at = time.monotonic()
        self._endpoint = endpoint
        self._unsent: deque[FromAgent] = deque()
        self._unread: deque[ToAgent] = deque()
        self._has_news, self._is_flushed = asyncio.Event(), asyncio.Event()
        self._is_flushed.set()
        self._is_closed = False
        self._channel = endpoint.aio_channel()
        self._call = AgentServiceStub(self._channel).Connect(self._outgoing())

    def send(self, **body: Any) -> None:
        self.send_message(FromAgent(**body))

    def send_with_next(self, **body: Any) -> None:
        """For news that is not worth a packet of its own."""
        self._unsent.append(FromAgent(**body))

    def send_message(self, message: FromAgent) -> None:
        self._unsent.append(message)
        self._is_flushed.clear()
        self._has_news.set()

    async def flushed(self) -> None:
        """Wait until the transport has taken all that was sent."""
        await self._is_flushed.wait()

    async def receive(self) -> ToAgent:
        """Raises `UnreachableError` when the stream breaks or the lease lapses."""
        while not self._unread:
            self._unread += unbatched(await self._read())
        return self._unread.popleft()

    async def close(self) -> None:
        self._is_closed = True
        self._has_news.set()
        await self._channel.close()
        # Even a closed channel keeps its socket, or goes on dialling, for as long as a call lives.
        self._call = None

    async def _read(self) -> ToAgent:
        try:
            async with asyncio.timeout(self.lease_seconds):
                message: ToAgent = await self._call.read()
        except grpc.RpcError as error:
            failure = error_of_call(error, self._endpoint)
        except TimeoutError:
            silence = f"the orchestrator has been silent for {self.lease_seconds:g} s"
            failure = UnreachableError(silence)
        else:
            if message is not grpc.aio.EOF:
                return message
            failure = UnreachableError("the orchestrator closed the connection")
        # Out here it has no context, whose traceback would keep the call alive.
        raise failure

    async def _outgoing(self) -> AsyncIterator[FromAgent]:
        while not self._is_closed:
            if self._unsent:
                message = take_batch(self._unsent)
                for part in unbatched(message):
                    part.clock_seconds = self.sent_at = time.monotonic()
                yield message
            else:
                self._is_flushed.set()
                self._has_news.clear()
                await self._has_news.wait()
