"""Move a payload in chunks, so that it can go on from any byte and nothing waits long behind it."""

import io
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple, Protocol, TypeVar

import xxhash

from fedjoule._buffers import blank_buffer, read_bytes
from fedjoule_proto.v1.common_pb2 import Chunk

# Sending no more than this takes a moment on any link, so it is not worth an answer.
UNCONFIRMED_BYTES = 4 * 1024
_WINDOW_BYTES_RANGE = (4 * 1024, 4 * 2**20)
_FIRST_WINDOW_BYTES = 8 * 1024
_CHUNKS_IN_A_WINDOW = 4
# Below this, a chunk costs the CPU more for being a message than for its bytes.
_WORTHWHILE_CHUNK_BYTES = 128 * 1024
# A window that doubles can overshoot to twice this, which still leaves most of the lease.
_QUEUE_SHARE_OF_LEASE = 0.15
_READ_BYTES = 2**20


class Payload(Protocol):
    """Bytes, or something on disk that is read like them."""

    def __len__(self) -> int: ...

    def __getitem__(self, part: slice, /) -> bytes: ...

    def __bytes__(self) -> bytes: ...


class _HasChunk(Protocol):
    @property
    def chunk(self) -> Chunk: ...


_Carrier = TypeVar("_Carrier", bound=_HasChunk)


def digest_of(payload: Payload) -> str:
    """It finds accidents. TLS is what stands against an attacker."""
    if known := getattr(payload, "digest", None):
        return str(known)
    if isinstance(payload, bytes):
        return xxhash.xxh3_128_hexdigest(payload)
    digest = xxhash.xxh3_128()
    for at in range(0, len(payload), _READ_BYTES):
        digest.update(payload[at : at + _READ_BYTES])
    return digest.hexdigest()


def read_if_intact(path: Path, size_bytes: int, digest: str) -> bytes | None:
    """The payload in a file that a peer has named. None unless this machine has that very file."""
    try:
        # A pipe or a device has no size, and so is never opened.
        if not 0 < size_bytes == path.stat().st_size:
            return None
        with path.open("rb") as file:
            data = read_bytes(file, size_bytes)
    except (OSError, ValueError):
        return None
    return data if digest_of(data) == digest else None


class SendWindow:
    """How many bytes may be on their way over one connection.

    Sockets and gRPC would take megabytes at once, and leases and pings would wait behind those.
    So it grows only while chunks queue for less than `queue_seconds`.
    """

    def __init__(self, queue_seconds: float) -> None:
        self.size_bytes = _FIRST_WINDOW_BYTES
        self._queue_seconds, self._least_delay_seconds = queue_seconds, math.inf

    @classmethod
    def for_lease(cls, lease_seconds: float) -> "SendWindow":
        return cls(_QUEUE_SHARE_OF_LEASE * lease_seconds)

    @property
    def chunk_bytes(self) -> int:
        """The first is short, since the receiver may have it already."""
        share_bytes = self.size_bytes // _CHUNKS_IN_A_WINDOW
        if self._least_delay_seconds == math.inf:
            return share_bytes
        return max(share_bytes, min(self.size_bytes // 2, _WORTHWHILE_CHUNK_BYTES))

    def on_arrival(self, size_bytes: int, delay_seconds: float, *, was_full: bool) -> None:
        self._least_delay_seconds = min(self._least_delay_seconds, delay_seconds)
        if delay_seconds - self._least_delay_seconds > self._queue_seconds:
            self.size_bytes -= size_bytes // 2
        elif was_full:
            self.size_bytes += size_bytes
        least, most = _WINDOW_BYTES_RANGE
        self.size_bytes = min(max(self.size_bytes, least), most)


class _OnItsWay(NamedTuple):
    start: int
    end: int
    sent_at: float
    was_full: bool


class Sender:
    """With no `window`, as for a peer of the first release, nothing is confirmed."""

    def __init__(
        self, payload: Payload, chunk_bytes: int, window: SendWindow | None = None, start: int = 0
    ) -> None:
        self._payload, self._chunk_bytes = payload, chunk_bytes
        self._window = window if len(payload) > UNCONFIRMED_BYTES else None
        self.sent_bytes = self.confirmed_bytes = start
        # What the receiver had from an earlier connection. Its first word tells.
        self._kept_bytes: int | None = None
        self._on_their_way: deque[_OnItsWay] = deque()

    @property
    def is_done(self) -> bool:
        return (self.confirmed_bytes if self._window else self.sent_bytes) >= len(self._payload)

    @property
    def moved_bytes(self) -> int:
        """How many have arrived from this sender, or have left it if nothing is confirmed."""
        return self.confirmed_bytes - (self._kept_bytes or 0) if self._window else self.sent_bytes

    def next_chunk(self, kind: Callable[[], _Carrier]) -> _Carrier | None:
        """None when all has been sent, or until more is confirmed."""
        start, size, window = self.sent_bytes, self._chunk_bytes, self._window
        ahead = start - self.confirmed_bytes
        if start >= len(self._payload) or (window and ahead >= window.size_bytes):
            return None
        if window:
            size = min(size, window.chunk_bytes)
        # Filled in place, since wrapping a `Chunk` would copy its data once more.
        message = kind()
        message.chunk.data = data = self._payload[start : start + size]
        self.sent_bytes += len(data)
        if window:
            message.chunk.offset = start
            was_full = ahead + len(data) >= window.size_bytes / 2
            self._on_their_way.append(_OnItsWay(start, self.sent_bytes, time.monotonic(), was_full))
        return message

    def confirm(self, arrived_bytes: int) -> None:
        """The receiver may have more than was sent, from an earlier connection."""
        self.confirmed_bytes = max(self.confirmed_bytes, min(arrived_bytes, len(self._payload)))
        self.sent_bytes = max(self.sent_bytes, self.confirmed_bytes)
        if self._kept_bytes is None:
            first = self._on_their_way[0] if self._on_their_way else None
            is_ours = first and first.end == arrived_bytes
            self._kept_bytes = first.start if first and is_ours else self.confirmed_bytes
        while self._window and self._on_their_way and self._on_their_way[0].end <= arrived_bytes:
            start, end, sent_at, was_full = self._on_their_way.popleft()
            self._window.on_arrival(end - start, time.monotonic() - sent_at, was_full=was_full)


def chunk_messages(kind: Callable[[], _Carrier], payload: Payload, size: int) -> Iterator[_Carrier]:
    sender = Sender(payload, size)
    return iter(lambda: sender.next_chunk(kind), None)


class Reassembly:
    """Collects the chunks of one payload, in memory or after what `file` already holds."""

    def __init__(self, expected_bytes: int, file: BinaryIO | None = None) -> None:
        self.file: BinaryIO = file or blank_buffer(expected_bytes)
        self.expected_bytes, self.arrived_bytes = expected_bytes, 0
        self._digest = xxhash.xxh3_128()
        while file and (held := file.read(_READ_BYTES)):
            self._count(held)

    def add(self, chunk: Chunk) -> None:
        """Raises `ValueError` for data that cannot belong, and `OSError` from the file."""
        data = chunk.data
        if chunk.HasField("offset"):
            if chunk.offset > self.arrived_bytes:
                raise ValueError("a part of it is missing")
            data = data[self.arrived_bytes - chunk.offset :]
        if self.arrived_bytes + len(data) > self.expected_bytes:
            raise ValueError("more data came than its header announced")
        self.file.write(data)
        self.file.flush()
        self._count(data)

    @property
    def is_complete(self) -> bool:
        return self.arrived_bytes == self.expected_bytes

    @property
    def digest(self) -> str:
        return self._digest.hexdigest()

    def take(self) -> bytes:
        """What is in memory, once it is complete."""
        buffer, self.file = self.file, io.BytesIO()
        assert isinstance(buffer, io.BytesIO)
        return buffer.getvalue()

    def _count(self, data: bytes) -> None:
        self.arrived_bytes += len(data)
        self._digest.update(data)
