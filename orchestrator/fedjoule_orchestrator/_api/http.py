"""The HTTP side of the orchestrator: /metrics and the live page. It only reads."""

import asyncio
import gzip
import logging
import socket
import socketserver
import sys
import threading
from collections.abc import AsyncIterator, Callable
from concurrent.futures import CancelledError
from contextlib import asynccontextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any, TypeAlias, TypeVar
from urllib.parse import parse_qsl, unquote

from google.protobuf.json_format import MessageToDict

from fedjoule import FedjouleError
from fedjoule_orchestrator import _page
from fedjoule_orchestrator._metrics import Metrics
from fedjoule_orchestrator._metrics.exposition import CONTENT_TYPE
from fedjoule_orchestrator._runs.coordinator import Coordinator
from fedjoule_proto._channels import Address

_log = logging.getLogger(__name__)

_Response: TypeAlias = tuple[int, dict[str, str], bytes]
_T = TypeVar("_T")

_PATIENCE_SECONDS = 30
_MOST_CONNECTIONS = 128
_LEAST_BYTES_TO_COMPRESS = 1024


@asynccontextmanager
async def serving_http(coordinator: Coordinator) -> AsyncIterator[Address]:
    """Yield the address that it listens on."""
    address = coordinator.settings.metrics
    try:
        server = _Server(address, coordinator)
    except (OSError, UnicodeError, TypeError) as error:
        cause = getattr(error, "strerror", error)
        raise FedjouleError(f"--metrics: cannot listen on {address}: {cause}.") from None
    with server:
        server.loop.add_reader(server.socket, server.handle_request)
        try:
            yield address._replace(port=server.socket.getsockname()[1])
        finally:
            server.loop.remove_reader(server.socket)


class _Server(socketserver.ThreadingTCPServer):
    """The event loop accepts connections, and hands over its state. Threads do the rest."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = _MOST_CONNECTIONS
    timeout = 0

    def __init__(self, address: Address, coordinator: Coordinator) -> None:
        self.address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        super().__init__(address, _Handler)
        self.socket.setblocking(False)
        self.loop = asyncio.get_running_loop()
        self._coordinator, self._metrics = coordinator, Metrics(coordinator)
        self._places = threading.Semaphore(_MOST_CONNECTIONS)

    def respond(self, target: str) -> _Response:
        path, _, query = target.partition("?")
        if path == "/metrics":
            body = self._metrics.render(self._on_loop(self._metrics.snapshot))
            return HTTPStatus.OK, {"Content-Type": CONTENT_TYPE}, body
        live = MessageToDict(
            self._on_loop(self._coordinator.status),
            preserving_proto_field_name=True,
            always_print_fields_with_no_presence=True,
        )
        state_dir = self._coordinator.settings.state_dir
        return _page.respond(state_dir, live, unquote(path), dict(parse_qsl(query)))

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._places.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        # A client may leave at any moment.
        if not isinstance(sys.exception(), OSError):
            _log.exception("an HTTP connection failed")

    def _on_loop(self, read: Callable[[], _T]) -> _T:
        async def call() -> _T:
            # A connection may outlast the server, and the ledger is closed by then.
            if self.socket.fileno() < 0:
                raise TimeoutError
            return read()

        return asyncio.run_coroutine_threadsafe(call(), self.loop).result(_PATIENCE_SECONDS)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = _PATIENCE_SECONDS
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        self.wfile.write(self._send_headers())

    def do_HEAD(self) -> None:
        self._send_headers()

    def version_string(self) -> str:
        return "fedjoule"

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def _send_headers(self) -> bytes:
        """Return the body that they announce."""
        status, given, body = self._response()
        headers = {name.title(): value for name, value in given.items()}
        headers.setdefault("X-Content-Type-Options", "nosniff")
        if len(body) >= _LEAST_BYTES_TO_COMPRESS and "Content-Encoding" not in headers:
            headers["Vary"] = "Accept-Encoding"
            if "gzip" in self.headers.get("Accept-Encoding", ""):
                body, headers["Content-Encoding"] = gzip.compress(body, compresslevel=1), "gzip"
        self.send_response(status)
        for name, value in (headers | {"Content-Length": str(len(body))}).items():
            self.send_header(name, value)
        self.end_headers()
        return body

    def _response(self) -> _Response:
        try:
            return self.server.respond(self.path)
        except (CancelledError, TimeoutError):
            status, text = HTTPStatus.SERVICE_UNAVAILABLE, "The orchestrator is busy or stopping."
        except FedjouleError as error:
            status, text = HTTPStatus.INTERNAL_SERVER_ERROR, str(error)
        except Exception:
            _log.exception("cannot answer GET %r", self.path[:200])
            status, text = HTTPStatus.INTERNAL_SERVER_ERROR, "See the orchestrator's log."
        headers = {"Content-Type": "text/plain; charset=utf-8"}
        return status, headers, f"{text}\n".encode(errors="replace")
