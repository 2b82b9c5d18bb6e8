"""How a stream carries its messages: the sizes of chunks, and short messages in batches."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from fedjoule_proto.v1 import agent_pb2 as pb
from fedjoule_proto.v1.common_pb2 import Failure

# Small enough that a grant or a heartbeat behind a chunk does not wait long on a slow link.
CHUNK_BYTES = 256 * 1024
# On a fast link. With its framing it is within the 512 KiB that every orchestrator takes.
LARGEST_UPLOAD_CHUNK_BYTES = 508 * 1024
# Between `run` and the orchestrator, where nothing waits behind a chunk.
BULK_CHUNK_BYTES = 1024 * 1024
BATCH_BYTES = 16 * 1024


class Reply(NamedTuple):
    node_id: int
    body: bytes | Failure


_Streamed = TypeVar("_Streamed", pb.FromAgent, pb.ToAgent)


def take_batch(waiting: deque[_Streamed]) -> _Streamed:
    """The first message, or one that holds the first few. gRPC's cost is mostly per message."""
    first = waiting.popleft()
    room_bytes = BATCH_BYTES - first.ByteSize() if waiting else 0
    others: list[_Streamed] = []
    while waiting and (room_bytes := room_bytes - waiting[0].ByteSize()) >= 0:
        others.append(waiting.popleft())
    if not others:
        return first
    batch = type(first)()
    batch.batch.messages.append(first)
    batch.batch.messages.extend(others)
    return batch


def unbatched(message: _Streamed) -> Sequence[_Streamed]:
    return message.batch.messages if message.HasField("batch") else (message,)
