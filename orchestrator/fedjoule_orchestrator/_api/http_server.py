"""Run uvicorn on the orchestrator's event loop, with bounds on what slow clients can hold."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext

import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol

from fedjoule import FedjouleError
from fedjoule_proto._channels import Address

_MOST_CONNECTIONS = 256
# A connection carries one request.
_CONNECTION_SECONDS = 90


@asynccontextmanager
async def serving_app(app: ASGIApp, address: Address) -> AsyncIterator[Address]:
    """Yield the address that it listens on."""
    timers: dict[asyncio.Transport, asyncio.TimerHandle] = {}

    class Connection(H11Protocol):
        """uvicorn would wait for ever for a request, and at its own limit refuse all newcomers."""

        def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
            super().connection_made(transport)
            timers[transport] = self.loop.call_later(_CONNECTION_SECONDS, transport.abort)
            if len(timers) > _MOST_CONNECTIONS:
                oldest = next(iter(timers))
                timers.pop(oldest).cancel()
                oldest.abort()

        def connection_lost(self, exc: Exception | None) -> None:
            if timer := timers.pop(self.transport, None):
                timer.cancel()
            super().connection_lost(exc)

    config = uvicorn.Config(
        app,
        http=Connection,
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="critical",
        backlog=_MOST_CONNECTIONS,
        timeout_graceful_shutdown=1,
        headers=[
            ("Server", "fedjoule"),
            ("Connection", "close"),
            ("X-Content-Type-Options", "nosniff"),
        ],
    )
    server = uvicorn.Server(config)
    # The command owns the signals.
    server.capture_signals = nullcontext  # type: ignore[assignment,method-assign]
    with listen(address, "--metrics") as listener:
        serving = asyncio.create_task(server.serve([listener]))
        try:
            yield address._replace(port=listener.getsockname()[1])
        finally:
            server.should_exit = True
            for transport in list(timers):
                transport.abort()
            await serving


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
