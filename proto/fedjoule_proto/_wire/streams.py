"""How a stream carries its messages: long payloads in chunks, and short messages in batches."""

import io
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol, TypeVar

from fedjoule_proto.v1 import agent_pb2 as pb
from fedjoule_proto.v1.common_pb2 import Chunk, Failure

# Small enough that a grant or a heartbeat behind a chunk does not wait long on a slow link.
CHUNK_BYTES = 256 * 1024
# Between `run` and the orchestrator, where nothing waits behind a chunk.
BULK_CHUNK_BYTES = 1024 * 1024
_BATCH_BYTES = 16 * 1024


class Reply(NamedTuple):
    node_id: int
    body: bytes | Failure


class _HasChunk(Protocol):
    @property
    def chunk(self) -> Chunk: ...


_Carrier = TypeVar("_Carrier", bound=_HasChunk)
_Streamed = TypeVar("_Streamed", pb.FromAgent, pb.ToAgent)


def chunk_messages(kind: Callable[[], _Carrier], payload: bytes, size: int) -> Iterator[_Carrier]:
    """Each is filled in place, since wrapping a `Chunk` would copy its data once more."""
    for at in range(0, len(payload), size):
        message = kind()
        message.chunk.data = payload[at : at + size]
        yield message


def take_batch(waiting: deque[_Streamed]) -> _Streamed:
    """The first message, or one that holds the first few. gRPC's cost is mostly per message."""
    first = waiting.popleft()
    room_bytes = _BATCH_BYTES - first.ByteSize() if waiting else 0
    others: list[_Streamed] = []
    while waiting and (room_bytes := room_bytes - waiting[0].ByteSize()) >= 0:
        others.append(waiting.popleft())
    return type(first)(batch={"messages": [first, *others]}) if others else first


def unbatched(message: _Streamed) -> Sequence[_Streamed]:
    return message.batch.messages if message.HasField("batch") else (message,)


class Reassembly:
    """Collects the chunks of one payload."""

    def __init__(self, expected_bytes: int) -> None:
        self.missing_bytes = expected_bytes
        # It grows in place, and gives up its bytes without a copy.
        self._buffer = io.BytesIO()

    def add(self, chunk: Chunk) -> None:
        data = chunk.data
        self.missing_bytes -= len(data)
        if self.missing_bytes < 0:
            raise ValueError("more data came than its header announced")
        self._buffer.write(data)

    @property
    def is_complete(self) -> bool:
        return self.missing_bytes == 0

    def take(self) -> bytes:
        buffer, self._buffer = self._buffer, io.BytesIO()
        return buffer.getvalue()
