"""Run uvicorn on the orchestrator's event loop, with bounds on what slow clients can hold."""

import asyncio
import socket
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, nullcontext, suppress

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol

from fedjoule import FedjouleError
from fedjoule_proto._channels import Address

_MOST_CONNECTIONS = 256
# A connection carries one request.
_CONNECTION_SECONDS = 90
_BUFFER_BYTES = 2**16
_RETRY_SECONDS = 0.1


class _Connection(H11Protocol):
    def __init__(self, server: uvicorn.Server) -> None:
        super().__init__(server.config, server.server_state, {})
        self.is_lost = asyncio.Event()

    def connection_lost(self, exc: Exception | None) -> None:
        self.is_lost.set()
        super().connection_lost(exc)


@asynccontextmanager
async def serving_app(
    app: ASGIApp, address: Address, tls: Callable[[], ssl.SSLContext | None]
) -> AsyncIterator[Address]:
    """Yield the address that it listens on."""
    config = uvicorn.Config(
        app,
        http=H11Protocol,
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="critical",
        timeout_graceful_shutdown=1,
        headers=[
            ("Server", "fedjoule"),
            ("Connection", "close"),
            ("X-Content-Type-Options", "nosniff"),
        ],
    )
    config.load()
    server = uvicorn.Server(config)
    # The command owns the signals.
    server.capture_signals = nullcontext  # type: ignore[assignment,method-assign]
    with listen(address, "--metrics") as listener:
        serving = asyncio.create_task(server.serve([]))
        accepting = asyncio.create_task(_keep_accepting(listener, server, tls))
        try:
            yield address._replace(port=listener.getsockname()[1])
        finally:
            accepting.cancel()
            await asyncio.wait([accepting])
            server.should_exit = True
            await serving


async def _keep_accepting(
    listener: socket.socket, server: uvicorn.Server, tls: Callable[[], ssl.SSLContext | None]
) -> None:
    """uvicorn would wait for ever for a request, and at its own limit refuse all newcomers.

    Nor does it count a connection until its TLS handshake has ended.
    """
    listener.setblocking(False)
    listener.listen(_MOST_CONNECTIONS)
    # Oldest first.
    held: dict[asyncio.Task[None], None] = {}
    try:
        while True:
            try:
                client, _ = await asyncio.get_running_loop().sock_accept(listener)
            except OSError:
                # As when this process has no file descriptor to spare.
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            held[task := asyncio.create_task(_hold(client, server, tls()))] = None
            task.add_done_callback(lambda done: held.pop(done, None))
            if len(held) > _MOST_CONNECTIONS:
                del held[oldest := next(iter(held))]
                oldest.cancel()
            # Accepting does not yield while clients are waiting.
            await asyncio.sleep(0)
    finally:
        for task in held:
            task.cancel()


async def _hold(client: socket.socket, server: uvicorn.Server, tls: ssl.SSLContext | None) -> None:
    connection, loop = _Connection(server), asyncio.get_running_loop()
    # A failed handshake and the time limit are both such errors.
    with suppress(OSError):
        async with asyncio.timeout(_CONNECTION_SECONDS):
            transport, _ = await loop.connect_accepted_socket(lambda: connection, client, ssl=tls)
            try:
                if not transport.is_closing():
                    transport.set_write_buffer_limits(_BUFFER_BYTES)
                await connection.is_lost.wait()
            finally:
                if not connection.is_lost.is_set():
                    transport.abort()


def listen(address: Address, option: str) -> socket.socket:
    """An address such as [::] takes IPv4 too."""
    is_v6 = ":" in address.host
    try:
        family = socket.AF_INET6 if is_v6 else socket.AF_INET
        dual = is_v6 and socket.has_dualstack_ipv6()
        listener = socket.create_server(address, family=family, dualstack_ipv6=dual)
    except (OSError, UnicodeError, TypeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise FedjouleError(f"{option}: cannot listen on {address}: {cause}.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
