"""Start the orchestrator's services, and stop them in good order."""

import asyncio
import resource
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any, NamedTuple

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from fedjoule import FedjouleError
from fedjoule._extensions import POLICY_GROUP, load_plugin
from fedjoule_orchestrator._api.agent_service import AgentService
from fedjoule_orchestrator._api.http import serving_http
from fedjoule_orchestrator._api.http_server import listen
from fedjoule_orchestrator._api.operator_service import OperatorService
from fedjoule_orchestrator._ledger.writer import Ledger, StorageError
from fedjoule_orchestrator._memory import collect_less_often, keep_freed_memory, share_one_heap
from fedjoule_orchestrator._runs.coordinator import Coordinator, check_policy
from fedjoule_orchestrator._security.access_control import AccessControl
from fedjoule_orchestrator._security.trust import Trust
from fedjoule_orchestrator._settings import DEFAULT_POLICY, Settings
from fedjoule_proto._channels import MAX_MESSAGE_BYTES, WINDOW_OPTIONS, Address, keepalive_options
from fedjoule_proto.v1.operator_pb2_grpc import add_OperatorServiceServicer_to_server

_OPTIONS = (
    *WINDOW_OPTIONS,
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
    # gRPC would otherwise share a port that is in use, in silence.
    ("grpc.so_reuseport", 0),
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.max_concurrent_streams", 64),
    ("grpc.server_handshake_timeout_ms", 20_000),
)
# Each run waits for its policy in a thread. With asyncio's few, some policies that hang would
# hold up every other run. A thread is started only when none is idle.
_MOST_THREADS = 256
_SPARE_FILES = 1024
# Its socket, its message, and its reply as sent and as decoded.
_FILES_PER_DEVICE = 4
_SERVICE_NAMES = ("", "fedjoule.v1.AgentService", "fedjoule.v1.OperatorService")


class Listening(NamedTuple):
    """The addresses in use, which differ from the settings where a port was 0."""

    orchestrator: Address
    metrics: Address


@asynccontextmanager
async def serving(settings: Settings) -> AsyncIterator[Listening]:
    share_one_heap()
    keep_freed_memory()
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_MOST_THREADS))
    trust = Trust(settings.certs_dir) if settings.certs_dir else None
    gates = [AccessControl(trust)] if trust else []
    _allow_files(_FILES_PER_DEVICE * settings.max_devices + _SPARE_FILES)
    # The fallback is imported now, so that it is ready when a round needs it.
    load_plugin(POLICY_GROUP, DEFAULT_POLICY)
    if settings.policy != DEFAULT_POLICY:
        await check_policy(settings.policy)
    async with AsyncExitStack() as stack:
        ledger = Ledger(settings.state_dir)
        stack.callback(_close, ledger)
        coordinator = Coordinator(settings, ledger)
        stack.callback(coordinator.registry.standby.commit)
        metrics_address = await stack.enter_async_context(serving_http(coordinator))

        options = (*_OPTIONS, *keepalive_options(settings.lease_seconds))
        server = grpc.aio.server(options=options, interceptors=gates)
        AgentService(coordinator.registry).add_to(server)
        add_OperatorServiceServicer_to_server(OperatorService(coordinator), server)
        health_service = health.aio.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(health_service, server)
        for name in _SERVICE_NAMES:
            await health_service.set(name, health_pb2.HealthCheckResponse.SERVING)
        address = _bind(server, settings.listen, trust)
        await server.start()
        stack.push_async_callback(server.stop, 0)
        stack.callback(asyncio.create_task(coordinator.registry.keep_leases()).cancel)
        for gate in gates:
            stack.callback(asyncio.create_task(gate.keep_watch()).cancel)
        stack.push_async_callback(coordinator.close)
        collect_less_often()
        yield Listening(address, metrics_address)


def _allow_files(count: int) -> None:
    """The usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = count if hard == resource.RLIM_INFINITY else min(count, hard)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with suppress(ValueError, OSError, OverflowError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _bind(server: Any, address: Address, trust: Trust | None) -> Address:
    # gRPC does not say why it cannot bind, so try it first with a plain socket.
    listen(address, "--listen").close()
    try:
        if trust is None:
            return address._replace(port=server.add_insecure_port(str(address)))
        credentials = trust.server_credentials()
        return address._replace(port=server.add_secure_port(str(address), credentials))
    except RuntimeError as error:
        raise FedjouleError(f"--listen: cannot listen on {address}: {error}.") from None


def _close(ledger: Ledger) -> None:
    try:
        ledger.commit()
    except StorageError:
        # Agents still hold what was never confirmed.
        pass
    finally:
        ledger.close()
