"""TLS and the token of /metrics and the page. Both follow their files, with no restart."""

import base64
import hashlib
import hmac
import logging
import re
import ssl
from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path
from typing import Generic, TypeVar

from starlette.datastructures import Headers
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from fedjoule import InputError
from fedjoule._notices import print_warning
from fedjoule_orchestrator._security.trust import stamp_of
from fedjoule_orchestrator._settings import Settings

_log = logging.getLogger(__name__)

_Value = TypeVar("_Value")

# Guesses are not limited, so the token must be too long to guess.
_TOKEN = re.compile(rb"[!-~]{16,1024}")
_MAKING_A_TOKEN = "`(umask 077; openssl rand -hex 32 > FILE)` makes one."
_REFUSAL = (
    "This needs the token of `fedjoule serve --metrics-token-file`. In a browser, give it as the "
    "password, with any user name. From a program, send it as a bearer token.\n"
)


class _Followed(Generic[_Value]):
    """What some files hold. If they turn bad, it stays what they held last."""

    def __init__(self, read: Callable[..., _Value], *paths: Path) -> None:
        self._read, self._paths = read, paths
        self._stamps = list(map(stamp_of, paths))
        self._value = read(*paths)

    def __call__(self) -> _Value:
        if (stamps := list(map(stamp_of, self._paths))) != self._stamps:
            self._stamps = stamps
            try:
                self._value = self._read(*self._paths)
            except InputError as error:
                _log.error("%s Going on with what was read before.", error)
        return self._value


def tls_of(settings: Settings) -> Callable[[], ssl.SSLContext | None]:
    """Gives the context for the next connection, or None for plain text."""
    return _Followed(_read_context, *settings.metrics_tls) if settings.metrics_tls else lambda: None


def guarded(app: ASGIApp, settings: Settings) -> ASGIApp:
    """The app, for those who have the token, if there is one."""
    if settings.metrics_token_file is None:
        return app
    expected = _Followed(_read_token_digest, settings.metrics_token_file)

    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        # Digests are all of one length, so the time taken does not tell the token's either.
        given = hashlib.sha256(_token_in(Headers(scope=scope).get("Authorization", "")))
        if hmac.compare_digest(given.digest(), expected()):
            await app(scope, receive, send)
        else:
            challenge = {"WWW-Authenticate": 'Basic realm="fedjoule", charset="UTF-8"'}
            refusal = PlainTextResponse(_REFUSAL, HTTPStatus.UNAUTHORIZED, challenge)
            await refusal(scope, receive, send)

    return guard


def warn_if_exposed(settings: Settings) -> None:
    has_tls, has_token = bool(settings.metrics_tls), bool(settings.metrics_token_file)
    if settings.metrics.is_loopback or (has_tls and has_token):
        return
    if has_token:
        risk, flags = "can overhear the token", "--metrics-tls"
    else:
        risk = "can read the metrics and the page"
        flags = "--metrics-token-file" if has_tls else "--metrics-tls and --metrics-token-file"
    print_warning(f"--metrics {settings.metrics}: anyone on this network {risk}. Add {flags}.")


def _token_in(authorization: str) -> bytes:
    scheme, _, credentials = authorization.partition(" ")
    given = credentials.strip().encode("latin-1")
    try:
        if scheme.lower() == "basic":
            return base64.b64decode(given, validate=True).partition(b":")[2]
    except ValueError:
        return b""
    return given if scheme.lower() == "bearer" else b""


def _read_token_digest(path: Path) -> bytes:
    place = f"--metrics-token-file {path}"
    try:
        with path.open("rb") as file:
            token = file.read(4096).strip()
    except OSError as error:
        raise InputError(f"{place}: {error.strerror}. {_MAKING_A_TOKEN}") from None
    if not _TOKEN.fullmatch(token):
        raise InputError(
            f"{place} must hold one word of 16 to 1,024 ASCII characters. {_MAKING_A_TOKEN}"
        )
    return hashlib.sha256(token).digest()


def _read_context(certificate: Path, key: Path) -> ssl.SSLContext:
    def refuse_password() -> str:
        raise InputError(f"the key {key} is encrypted. Give one that needs no password.")

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # OpenSSL does not say which of the two it cannot open.
        for path in (certificate, key):
            path.open("rb").close()
        context.load_cert_chain(certificate, key, refuse_password)
    except ssl.SSLError:
        raise InputError(
            f"{certificate} and {key} are not a certificate and its key, in PEM form."
        ) from None
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}.") from None
    return context
