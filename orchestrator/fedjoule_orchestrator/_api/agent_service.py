"""The gRPC service that agents dial."""

import asyncio
import logging
import math
from typing import Any

import grpc

from fedjoule import FedjouleError, InputError
from fedjoule_orchestrator._devices.connection import Connection
from fedjoule_orchestrator._devices.registry import Registry
from fedjoule_orchestrator._security.access_control import caller
from fedjoule_orchestrator._security.rate_limits import (
    MESSAGES_PER_SECOND,
    MOST_DEVICE_MESSAGE_BYTES,
    TokenBucket,
    cost_of,
)
from fedjoule_proto._channels import CertificateError, UnreachableError, abort_call
from fedjoule_proto._wire import BATCH_BYTES, unbatched
from fedjoule_proto.v1.agent_pb2 import DESCRIPTOR, FromAgent, ToAgent

_log = logging.getLogger(__name__)

_REGISTRATION_SECONDS = 30.0
# Sleeping after every message would cost more than the messages do.
_LEAST_PAUSE_SECONDS = 0.05
# So would paying for each by itself.
_LEAST_PAYMENT = 20


class AgentService:
    def __init__(self, registry: Registry) -> None:
        self._registry = registry

    def add_to(self, server: grpc.aio.Server) -> None:
        """Not by the generated function, after which finding a message's size would copy it."""
        connect = grpc.stream_stream_rpc_method_handler(
            self.Connect, _with_size, ToAgent.SerializeToString
        )
        name = DESCRIPTOR.services_by_name["AgentService"].full_name
        handler = grpc.method_handlers_generic_handler(name, {"Connect": connect})
        server.add_generic_rpc_handlers([handler])

    async def Connect(self, request_iterator: Any, context: Any) -> None:
        try:
            connection = await self._register(context)
        except FedjouleError as error:
            await abort_call(context, error)
        tasks = [
            asyncio.create_task(self._read(connection, context)),
            asyncio.create_task(_write(connection, context)),
            asyncio.create_task(connection.closed.wait()),
        ]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                if not task.cancelled() and (failure := task.exception()):
                    _log.debug("the stream of %r broke: %r", connection.id, failure)
        finally:
            for task in tasks:
                task.cancel()
            self._registry.remove(connection, "its connection closed")

    async def _register(self, context: Any) -> Connection:
        try:
            async with asyncio.timeout(_REGISTRATION_SECONDS):
                received = await context.read()
        except TimeoutError:
            raise UnreachableError("the registration took too long") from None
        first = FromAgent() if received is grpc.aio.EOF else received[0]
        if first.WhichOneof("body") != "register":
            raise InputError("an agent's first message must be a registration.")
        if not math.isfinite(first.clock_seconds):
            raise InputError("an agent's clock must be a finite number.")
        if (holder := caller.get()) and holder.name != first.register.device_id:
            raise CertificateError(
                f"the certificate is that of {holder}, so it cannot register as "
                f"{first.register.device_id[:200]!r}. Give that id, or another certificate."
            )
        return await self._registry.admit(first.register, first.clock_seconds)

    async def _read(self, connection: Connection, context: Any) -> None:
        allowance, was_slowed = TokenBucket(MESSAGES_PER_SECOND, MESSAGES_PER_SECOND), False
        owed = 0
        while (sized := await context.read()) is not grpc.aio.EOF:
            received, size_bytes = sized
            if size_bytes > MOST_DEVICE_MESSAGE_BYTES:
                excess = f"{size_bytes:,} bytes, over the limit of {MOST_DEVICE_MESSAGE_BYTES:,}"
                self._registry.remove(connection, f"it sent a message of {excess}")
                return
            # An empty batch counts as a message too.
            messages = unbatched(received) or (received,)
            # Measuring each copies it, which only a batch that is longer than usual is worth.
            is_usual = len(messages) == 1 or size_bytes <= BATCH_BYTES
            mean_bytes = size_bytes // len(messages) if is_usual else None
            for message in messages:
                has_task = connection.recipient is not None
                owed += cost_of(message, has_task=has_task, size_bytes=mean_bytes)
                if not self._take(connection, message):
                    return
                if owed < _LEAST_PAYMENT:
                    continue
                pause_seconds, owed = allowance.spend(owed), 0
                if pause_seconds > _LEAST_PAUSE_SECONDS:
                    if not was_slowed:
                        was_slowed = True
                        _log.warning(
                            "device %r is over its limit of %d messages a second, and is slowed",
                            connection.id,
                            MESSAGES_PER_SECOND,
                        )
                    # Nothing is lost: flow control holds the sender back while we do not read.
                    await asyncio.sleep(pause_seconds)

    def _take(self, connection: Connection, message: FromAgent) -> bool:
        """Returns whether the stream may go on."""
        if not math.isfinite(message.clock_seconds):
            self._registry.remove(connection, "its clock is not a finite number")
            return False
        try:
            self._registry.receive(connection, message)
        except Exception:
            # Whatever one device has set off, the others go on.
            _log.exception("a message from %r could not be handled", connection.id)
            return False
        return True


def _with_size(data: bytes) -> tuple[FromAgent, int]:
    return FromAgent.FromString(data), len(data)


async def _write(connection: Connection, context: Any) -> None:
    async for message in connection.outgoing():
        await context.write(message)
