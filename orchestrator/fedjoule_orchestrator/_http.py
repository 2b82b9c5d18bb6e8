"""The HTTP side of the orchestrator."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from prometheus_client import start_http_server

from fedjoule import FedjouleError
from fedjoule_orchestrator._coordinator import Coordinator
from fedjoule_orchestrator._metrics import collect_metrics
from fedjoule_proto._transport import Address


@asynccontextmanager
async def serving_http(coordinator: Coordinator) -> AsyncIterator[Address]:
    """Yield the address that it listens on."""
    address = coordinator.settings.metrics
    try:
        server, _ = start_http_server(address.port, address.host, collect_metrics(coordinator))
    except OSError as error:
        raise FedjouleError(f"--metrics: cannot listen on {address}: {error.strerror}.") from None
    try:
        yield address._replace(port=server.server_port)
    finally:
        server.shutdown()
        server.server_close()
