"""Answer the live page's requests. They all only read."""

import zlib
from collections.abc import Callable, Mapping
from functools import cache
from http import HTTPStatus
from pathlib import Path
from typing import Any, TypeAlias

from fedjoule_orchestrator._ledger.reader import read_ledger
from fedjoule_orchestrator._page import assets
from fedjoule_orchestrator._page.lab import past_runs, present_devices, present_runs, shown_run_id
from fedjoule_orchestrator._page.view_cache import current_view
from fedjoule_orchestrator._page.views import encode, round_view

Response: TypeAlias = tuple[int, dict[str, str], bytes]

_VERSION = 1
_HEADERS = {
    "Content-Security-Policy": assets.security_policy(
        ["'self'"], ["'self'"], "connect-src 'self'", "frame-ancestors 'none'"
    ),
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_ASSETS: dict[str, tuple[str, Callable[[], str]]] = {
    "page.css": ("text/css", assets.style),
    "page.js": ("text/javascript", assets.script),
    "plotly.js": ("text/javascript", assets.chart_library),
}


def respond(
    state_dir: Path, live: Mapping[str, Any], path: str, query: Mapping[str, str]
) -> Response:
    """`live` is the orchestrator's status. This may be called from many threads at once."""
    if path == "/":
        return _response("text/html", _document())
    if path == "/api/state":
        return _state(state_dir, live, query)
    if path == "/api/round":
        return _round(state_dir, query)
    if (name := path.removeprefix("/")) in _ASSETS:
        status, headers, body = _response(_ASSETS[name][0], _asset(name))
        # The document names each asset with its checksum.
        return status, headers | {"Cache-Control": "max-age=31536000, immutable"}, body
    return _refusal(HTTPStatus.NOT_FOUND, "There is no such page. Try / or /metrics.")


@cache
def _asset(name: str) -> bytes:
    return _ASSETS[name][1]().encode()


@cache
def _document() -> bytes:
    # Relative addresses, so that it works under any prefix of a reverse proxy.
    style, script, library = (f"{name}?v={zlib.crc32(_asset(name)):x}" for name in _ASSETS)
    head = f'<link rel="stylesheet" href="{style}">'
    tail = f'<script src="{library}"></script><script src="{script}"></script>'
    return assets.document("fedjoule", head, tail, assets.chart_library()).encode()


def _state(state_dir: Path, live: Mapping[str, Any], query: Mapping[str, str]) -> Response:
    """Each part is left out if the query has its stamp, which shows that the caller has it."""
    with read_ledger(state_dir) as ledger:
        run_id = shown_run_id(ledger, live, query.get("run"))
        run = ledger.run(run_id) if run_id else None
        view = current_view(state_dir, ledger, run) if run else ("none", b"null")
        runs = past_runs(state_dir, ledger)
    parts = {"view": view, "runs": _stamped(runs), "fleet": _stamped(present_devices(live))}
    always = {
        "version": _VERSION,
        "live": {
            **{key: live.get(key) for key in ("run_id", "run_state", "elapsed_seconds", "policy")},
            "shown": run_id,
            "runs": present_runs(live, runs),
        },
        "stamps": {name: stamp for name, (stamp, _) in parts.items()},
    }
    members = [(name, encode(value)) for name, value in always.items()]
    members += [(name, body) for name, (stamp, body) in parts.items() if query.get(name) != stamp]
    body = b",".join(b'"%s":%s' % (name.encode(), value) for name, value in members)
    return _response("application/json", b"{%s}" % body)


def _round(state_dir: Path, query: Mapping[str, str]) -> Response:
    number = query.get("round", "")
    if not (number.isascii() and number.isdigit() and len(number) < 16):
        return _refusal(HTTPStatus.BAD_REQUEST, "round must be a whole number.")
    with read_ledger(state_dir) as ledger:
        view = round_view(ledger, query.get("run", ""), int(number))
    if view is None:
        return _refusal(HTTPStatus.NOT_FOUND, "The ledger has no such round.")
    return _response("application/json", encode({"version": _VERSION, **view}))


def _stamped(value: Any) -> tuple[str, bytes]:
    body = encode(value)
    return f"{zlib.crc32(body):x}", body


def _refusal(status: int, text: str) -> Response:
    return _response("text/plain", f"{text}\n".encode(), status)


def _response(kind: str, body: bytes, status: int = HTTPStatus.OK) -> Response:
    return status, _HEADERS | {"Content-Type": f"{kind}; charset=utf-8"}, body
