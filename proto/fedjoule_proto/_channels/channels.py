"""Addresses, channels, and errors that cross a call."""

import ipaddress
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, NoReturn, TypeVar

import grpc

from fedjoule import FedjouleError, InfeasibleError, InputError, PolicyError
from fedjoule._errors import ResumableError, RunStoppedError
from fedjoule_proto._channels.credentials import CertificateError, read_credentials
from fedjoule_proto._channels.diagnosis import diagnose

_Answer = TypeVar("_Answer")

MAX_MESSAGE_BYTES = 4 * 1024 * 1024

# gRPC would size its window by sending a ping after nearly every message, which doubles the packets
# of a round. This one is twice the largest `SendWindow`, as gRPC refills it when half is used.
WINDOW_OPTIONS = (
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", 8 * 2**20),
    ("grpc.http2.max_frame_size", 2**20),
)

_LEAST_PING_TIMEOUT_SECONDS = 20.0
_CHANNEL_OPTIONS = (
    *WINDOW_OPTIONS,
    ("grpc.enable_http_proxy", 0),
    ("grpc.use_local_subchannel_pool", 1),
    # Callers try again themselves. When gRPC 1.86 retries a call that met a stopping server, and
    # the connection is then refused, that call can be left without an answer for ever.
    ("grpc.enable_retries", 0),
    # A run's result is one message, which grows with its devices and rounds.
    ("grpc.max_receive_message_length", -1),
)
_ERROR_KEY = "fedjoule-error"
_MIN_DURATION_KEY = "fedjoule-min-duration-seconds"
_RESUMABLE_KEY = "fedjoule-resumable-bin"
_LONGEST_DETAILS = 1500
# gRPC's words for a connection that never came up, and for the causes that lie before TLS.
_NEVER_CONNECTED = "failed to connect"
_NOBODY_THERE = ("connection refused", "no route", "unreachable", "timed out", "timeout")


def keepalive_options(lease_seconds: float = 0.0) -> tuple[tuple[str, int], ...]:
    """Pings find a peer that has vanished without closing its connection, after the lease."""
    timeout_ms = min(int(1000 * max(2 * lease_seconds, _LEAST_PING_TIMEOUT_SECONDS)), 2**31 - 1)
    return (
        ("grpc.keepalive_time_ms", 15_000),
        ("grpc.keepalive_timeout_ms", timeout_ms),
        ("grpc.http2.ping_timeout_ms", timeout_ms),
        ("grpc.http2.max_pings_without_data", 0),
    )


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, option: str) -> "Address":
        """Read HOST:PORT. With no host it is loopback."""
        host, colon, port = text.rpartition(":")
        if not (colon and port.isascii() and port.isdigit() and int(port) < 2**16) or "/" in host:
            raise InputError(f"{option} {text!r}: write HOST:PORT, such as 127.0.0.1:9400.")
        return cls(host.strip("[]") or "127.0.0.1", int(port))

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Endpoint:
    """Where the orchestrator is, and how to reach it."""

    address: Address
    # A device's or an operator's folder of credentials. None for plain text.
    certs: Path | None = None

    def channel(self) -> Any:
        return self._open(grpc, keepalive_options())

    def ask(self, call: Callable[[Any], _Answer]) -> _Answer:
        """Make one call with an `OperatorServiceStub`."""
        # Imported late, since an agent makes no such call.
        from fedjoule_proto.v1.operator_pb2_grpc import OperatorServiceStub

        try:
            with self.channel() as channel:
                return call(OperatorServiceStub(channel))
        except grpc.RpcError as error:
            raise error_of_call(error, self) from None

    def aio_channel(self) -> Any:
        """For an agent. Its lease tells it of a lost connection, so gRPC is to give up none."""
        return self._open(grpc.aio, [("grpc.http2.ping_timeout_ms", 2**31 - 1)])

    def _open(self, api: Any, keepalive: Iterable[tuple[str, int]]) -> Any:
        options = (*_CHANNEL_OPTIONS, *keepalive)
        if self.certs is None:
            return api.insecure_channel(str(self.address), options)
        # Read anew for each channel, so that a renewed certificate needs no restart.
        credentials = grpc.ssl_channel_credentials(*read_credentials(self.certs))
        return api.secure_channel(str(self.address), credentials, options)


class UnreachableError(FedjouleError):
    """The orchestrator did not answer. Trying again may help."""

    code = "unreachable"


async def abort_call(context: Any, error: FedjouleError) -> NoReturn:
    """End a call so that `error_of_call` raises the same error at the other end."""
    metadata: list[tuple[str, str | bytes]] = [(_ERROR_KEY, error.code)]
    if isinstance(error, ResumableError):
        metadata.append((_RESUMABLE_KEY, error.cause[:_LONGEST_DETAILS].encode(errors="replace")))
    if isinstance(error, InfeasibleError) and error.min_duration_seconds is not None:
        metadata.append((_MIN_DURATION_KEY, repr(float(error.min_duration_seconds))))
    status = grpc.StatusCode.FAILED_PRECONDITION
    if isinstance(error, InputError):
        status = grpc.StatusCode.INVALID_ARGUMENT
    elif isinstance(error, CertificateError):
        status = grpc.StatusCode.PERMISSION_DENIED
    await context.abort(status, str(error)[:_LONGEST_DETAILS], tuple(metadata))
    raise error


def error_of_call(error: Any, endpoint: Endpoint) -> FedjouleError:
    """What a failed call means for the user."""
    metadata = {key: value for key, value in error.trailing_metadata() or ()}  # noqa: C416
    details = error.details() or error.code().name
    code = metadata.get(_ERROR_KEY)
    if code == InfeasibleError.code:
        shortest = metadata.get(_MIN_DURATION_KEY)
        return InfeasibleError(details, float(shortest) if shortest else None)
    if _RESUMABLE_KEY in metadata:
        return ResumableError(metadata[_RESUMABLE_KEY].decode())
    if code is not None:
        kinds = (InputError, PolicyError, UnreachableError, CertificateError, RunStoppedError)
        return {kind.code: kind for kind in kinds}.get(code, FedjouleError)(details)
    if _may_be_refused(details) and (found := diagnose(*endpoint.address, endpoint.certs)):
        problem = f"cannot connect to {endpoint.address}: {found.cause}"
        return CertificateError(problem) if found.is_final else UnreachableError(problem)
    if error.code() == grpc.StatusCode.UNIMPLEMENTED:
        return FedjouleError(
            f"the server at {endpoint.address} does not know this call. If it is an orchestrator, "
            "it is of an older release: upgrade it."
        )
    lost = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.CANCELLED, grpc.StatusCode.INTERNAL)
    if error.code() in (*lost, grpc.StatusCode.DEADLINE_EXCEEDED):
        return UnreachableError(
            f"cannot reach the orchestrator at {endpoint.address} "
            f"({details.rpartition(': ')[2]}). Is `fedjoule serve` running there?"
        )
    return FedjouleError(f"the orchestrator at {endpoint.address} failed: {details}")


def _may_be_refused(details: str) -> bool:
    details = details.lower()
    return _NEVER_CONNECTED in details and not any(cause in details for cause in _NOBODY_THERE)
