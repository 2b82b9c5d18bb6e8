"""An exchange's replies, on their way to its caller."""

from collections.abc import Iterator, Sequence
from typing import Any

from fedjoule_orchestrator._ledger.journal import Reply, bytes_in
from fedjoule_orchestrator._ledger.spool import StoredPayload
from fedjoule_orchestrator._runs.recorder import RunRecorder
from fedjoule_proto._wire import BULK_CHUNK_BYTES, Payload, chunk_messages
from fedjoule_proto.v1 import operator_pb2 as pb
from fedjoule_proto.v1.common_pb2 import Failure

# The caller opens one message's replies while the next is being made.
_SHARED_MESSAGE_BYTES, _MOST_SHARING_REPLIES = 512 * 1024, 256
# Fewer replies take no time to open. More bytes would hold the commit up on a slow link.
_LEAST_EARLY_REPLIES, _MOST_EARLY_BYTES = 16, 2**20


class ReplyStream:
    def __init__(self, context: Any, header: pb.ExchangeHeader, recorder: RunRecorder) -> None:
        self._context, self._header, self._recorder = context, header, recorder
        self._is_sent = False

    async def send_early(self, replies: Sequence[Reply]) -> None:
        """If they are many and small. The caller then opens them while they are committed."""
        is_many = len(replies) >= _LEAST_EARLY_REPLIES
        if self._header.reads_early and is_many and bytes_in(replies) <= _MOST_EARLY_BYTES:
            await self.send(replies, is_early=True)

    async def send(self, replies: Sequence[Reply], *, is_early: bool = False) -> None:
        """Does nothing if they have gone early."""
        if self._is_sent:
            return
        self._is_sent = True
        seconds = self._recorder.elapsed_seconds if self._recorder.is_ticking else None
        for part in response_parts(replies, seconds, self._header.reads_files):
            part.is_early = is_early
            await self._context.write(part)


def response_parts(
    replies: Sequence[Reply], elapsed_seconds: float | None, names_files: bool = False
) -> Iterator[pb.ExchangeResponse]:
    """gRPC's cost is mostly per message, so small replies share one."""
    part, part_bytes = pb.ExchangeResponse(), 0
    for node_id, body in replies:
        header = part.headers.add(node_id=node_id, elapsed_seconds=elapsed_seconds)
        rest: Payload = b""
        if isinstance(body, Failure):
            header.failure.CopyFrom(body)
            part_bytes += body.ByteSize()
        elif len(body) <= BULK_CHUNK_BYTES:
            header.payload_bytes, header.first_chunk.data = len(body), bytes(body)
            part_bytes += len(body)
        elif names_files and isinstance(body, StoredPayload) and body.path and body.digest:
            header.payload_bytes = len(body)
            header.file.path, header.file.digest = bytes(body.path.absolute()), body.digest
            part_bytes += header.ByteSize()
        else:
            header.payload_bytes, rest = len(body), body
        if (
            rest
            or part_bytes >= _SHARED_MESSAGE_BYTES
            or len(part.headers) >= _MOST_SHARING_REPLIES
        ):
            yield part
            yield from chunk_messages(pb.ExchangeResponse, rest, BULK_CHUNK_BYTES)
            part, part_bytes = pb.ExchangeResponse(), 0
    if part.headers:
        yield part
