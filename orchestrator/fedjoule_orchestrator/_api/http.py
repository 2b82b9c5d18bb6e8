"""The HTTP side of the orchestrator: /metrics and the live page. It only reads."""

import asyncio
import gzip
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import lru_cache, partial
from http import HTTPStatus

from google.protobuf.json_format import MessageToDict
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.routing import Route

from fedjoule import FedjouleError
from fedjoule_orchestrator import _page
from fedjoule_orchestrator._api.http_access import guarded, tls_of, warn_if_exposed
from fedjoule_orchestrator._api.http_server import serving_app
from fedjoule_orchestrator._metrics import Metrics
from fedjoule_orchestrator._metrics.exposition import CONTENT_TYPE
from fedjoule_orchestrator._runs.coordinator import Coordinator
from fedjoule_proto._channels import Address

_log = logging.getLogger(__name__)

_Render = Callable[[], _page.Response]

_PAGE_THREADS = 4
_LEAST_BYTES_TO_COMPRESS = 1024
_CHUNK_BYTES = 2**16
_compress = partial(gzip.compress, compresslevel=1)
_compress_asset = lru_cache(4)(_compress)


@asynccontextmanager
async def serving_http(coordinator: Coordinator) -> AsyncIterator[Address]:
    """Yield the address that it listens on."""
    metrics, settings = Metrics(coordinator), coordinator.settings

    def scrape(_: Request) -> _Render:
        snapshot = metrics.snapshot()
        return lambda: (HTTPStatus.OK, {"Content-Type": CONTENT_TYPE}, metrics.render(snapshot))

    def page(request: Request) -> _Render:
        live = MessageToDict(
            coordinator.status(),
            preserving_proto_field_name=True,
            always_print_fields_with_no_presence=True,
        )
        query = {name: value for name, value in request.query_params.items() if value}
        return partial(_page.respond, settings.state_dir, live, request.scope["path"], query)

    routes = [_route("/metrics", scrape, 1), _route("/{path:path}", page, _PAGE_THREADS)]
    app = guarded(Starlette(routes=routes), settings)
    async with serving_app(app, settings.metrics, tls_of(settings)) as address:
        warn_if_exposed(settings)
        yield address


def _route(path: str, read: Callable[[Request], _Render], threads: int) -> Route:
    """`read` takes the state on the event loop, and what it returns runs in a thread.

    Each route has its own threads, so that viewers of the page cannot hold up a scrape.
    """
    turns = asyncio.Semaphore(threads)

    async def answer(request: Request) -> Response:
        async with turns:
            if await request.is_disconnected():
                return Response()
            try:
                return await run_in_threadpool(_response, read(request), request)
            except FedjouleError as error:
                text = str(error)
            except Exception:
                _log.exception("cannot answer GET %r", request.scope["path"][:200])
                text = "See the orchestrator's log."
        body = f"{text}\n".encode(errors="replace")
        return Response(body, HTTPStatus.INTERNAL_SERVER_ERROR, media_type="text/plain")

    return Route(path, answer)


def _response(render: _Render, request: Request) -> Response:
    status, given, body = render()
    headers = dict(given)
    if len(body) >= _LEAST_BYTES_TO_COMPRESS:
        headers["Vary"] = "Accept-Encoding"
        if "gzip" in request.headers.get("Accept-Encoding", ""):
            is_asset = "immutable" in headers.get("Cache-Control", "")
            body = _compress_asset(body) if is_asset else _compress(body)
            headers["Content-Encoding"] = "gzip"
    return StreamingResponse(_chunks(body), status, headers | {"Content-Length": str(len(body))})


async def _chunks(body: bytes) -> AsyncIterator[bytes]:
    """A client that does not read then holds a chunk or two, and no copy of the whole."""
    for start in range(0, len(body), _CHUNK_BYTES):
        yield body[start : start + _CHUNK_BYTES]
