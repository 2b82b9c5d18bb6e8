"""Every call under TLS passes here: who is calling, whether they may, and how often."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, NamedTuple

import grpc

from fedjoule import FedjouleError
from fedjoule_orchestrator._security.rate_limits import TokenBucket
from fedjoule_orchestrator._security.trust import Trust
from fedjoule_proto._channels import CertificateError, Holder, UnreachableError, abort_call
from fedjoule_proto._channels.certificates import Certificate, date_of, parse_certificate

_log = logging.getLogger(__name__)

# Whose certificate the current call came with. None in plain text.
caller: ContextVar[Holder | None] = ContextVar("caller", default=None)


def caller_name() -> str | None:
    """Also in the tasks that a call has started."""
    return holder.name if (holder := caller.get()) else None


class _Limits(NamedTuple):
    calls_per_second: float
    burst: int
    open_calls: int


_LIMITS = {"device": _Limits(5, 20, 4), "operator": _Limits(2000, 2000, 256)}
# Any other service is for operators, so that a new one is closed to devices from the start.
_ROLES = {
    "fedjoule.v1.AgentService": ("device",),
    "grpc.health.v1.Health": ("device", "operator"),
}
_REVIEW_SECONDS = 0.25
# Answering a caller who is over its limit at once would only let it call again sooner.
_COOLING_SECONDS = 1.0
_LOG_SECONDS = 60.0

_parse = lru_cache(maxsize=256)(parse_certificate)


class _Usage:
    """What one holder's calls have in common."""

    def __init__(self, limits: _Limits) -> None:
        self.limits = limits
        self.calls = TokenBucket(limits.calls_per_second, limits.burst)
        self.complaints = TokenBucket(1 / _LOG_SECONDS, 3)
        self.open: dict[asyncio.Timeout, Certificate] = {}


class AccessControl(grpc.aio.ServerInterceptor):  # type: ignore[misc]
    """TLS has checked the signature. Handlers must be coroutines that write to their context."""

    def __init__(self, trust: Trust) -> None:
        self._trust = trust
        self._usages: dict[Holder, _Usage] = {}

    async def intercept_service(self, continuation: Any, details: Any) -> Any:
        if (handler := await continuation(details)) is None:
            return None
        sides = (handler.request_streaming, handler.response_streaming)
        kind = "_".join("stream" if is_streaming else "unary" for is_streaming in sides)
        roles = _ROLES.get(details.method.split("/")[1], ("operator",))

        async def guarded(request: Any, context: Any) -> Any:
            return await self._pass(
                lambda: getattr(handler, kind)(request, context), roles, context
            )

        return handler._replace(**{kind: guarded})

    async def keep_watch(self) -> None:
        """End the open calls of certificates that are revoked or expire, until cancelled."""
        while True:
            await asyncio.sleep(_REVIEW_SECONDS)
            self._trust.refresh()
            now, revoked = time.time(), self._trust.revoked_at
            for usage in self._usages.values():
                for scope, certificate in usage.open.items():
                    is_over = certificate.expires_at < now or certificate.serial in revoked
                    if is_over and not scope.expired():
                        scope.reschedule(0)

    async def _pass(
        self, handle: Callable[[], Awaitable[Any]], roles: tuple[str, ...], context: Any
    ) -> Any:
        try:
            certificate = _parse(context.auth_context()["x509_pem_cert"][0])
            limits = _LIMITS[certificate.holder.role]
        except (KeyError, ValueError):
            problem = "the certificate is foreign: it names neither a device nor an operator."
            await asyncio.sleep(_COOLING_SECONDS)
            await abort_call(context, CertificateError(problem))
        holder = certificate.holder
        usage = self._usages.get(holder) or self._usages.setdefault(holder, _Usage(limits))
        self._trust.refresh()
        refusal = self._lapse(certificate) or _wrong_role(holder, roles)
        if refusal is not None:
            # Not on its usage: a revoked certificate must not lock out the one after it.
            if not usage.complaints.has_room():
                await asyncio.sleep(_COOLING_SECONDS)
        elif refusal := _over_limit(holder, usage):
            await asyncio.sleep(_COOLING_SECONDS)
        else:
            usage.calls.spend()
            caller.set(holder)
            scope = asyncio.timeout(None)
            try:
                async with scope:
                    usage.open[scope] = certificate
                    return await handle()
            except TimeoutError:
                if not scope.expired():
                    raise
            finally:
                usage.open.pop(scope, None)
            refusal = self._lapse(certificate) or UnreachableError("the call was ended")
        if usage.complaints.has_room():
            usage.complaints.spend()
            _log.warning("refused a call from %s: %s", context.peer(), refusal)
        return await abort_call(context, refusal)

    def _lapse(self, certificate: Certificate) -> FedjouleError | None:
        if (revoked_at := self._trust.revoked_at.get(certificate.serial)) is not None:
            return CertificateError(
                f"the certificate of {certificate.holder} was revoked on {date_of(revoked_at)}. "
                "`fedjoule certs issue` gives it a new one."
            )
        if certificate.expires_at < time.time():
            # The caller may have a renewed one by now, which a new connection will show.
            return UnreachableError(certificate.expiry_complaint.removesuffix("."))
        return None


def _wrong_role(holder: Holder, roles: tuple[str, ...]) -> FedjouleError | None:
    if holder.role in roles:
        return None
    wanted = "a device's" if "device" in roles else "an operator's"
    return CertificateError(f"this needs {wanted} certificate, and was given that of {holder}.")


def _over_limit(holder: Holder, usage: _Usage) -> FedjouleError | None:
    limits = usage.limits
    if len(usage.open) >= limits.open_calls:
        return UnreachableError(f"{holder} is at its limit of {limits.open_calls} open calls")
    if not usage.calls.has_room():
        rate = limits.calls_per_second
        return UnreachableError(f"{holder} is over its limit of {rate:g} calls a second")
    return None
