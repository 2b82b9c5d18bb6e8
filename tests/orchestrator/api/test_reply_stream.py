"""An exchange's replies, on their way from the orchestrator to its caller."""

import random
from types import SimpleNamespace

import pytest

from fedjoule_orchestrator._api.reply_stream import response_parts
from fedjoule_orchestrator._ledger.journal import Reply
from fedjoule_orchestrator._ledger.spool import ReplySpool
from fedjoule_proto._channels.channels import MAX_MESSAGE_BYTES, Address, Endpoint
from fedjoule_proto._wire.streams import BULK_CHUNK_BYTES
from fedjoule_proto.v1.common_pb2 import Failure
from fedjoule_proto.v1.operator_pb2 import ExchangeHeader, RunRequest
from fedjoule_runner._training.grpc_session import GrpcSession

SIZES = (0, 1, 100, 40_000, BULK_CHUNK_BYTES, BULK_CHUNK_BYTES + 1, 3 * BULK_CHUNK_BYTES)


@pytest.mark.parametrize("seed", range(10))
def test_any_mix_of_sizes_and_failures_arrives_whole_and_in_order(seed):
    draw = random.Random(seed)
    bodies = [Failure(code=1, reason="gone"), *map(draw.randbytes, SIZES)]
    replies = [Reply(node, draw.choice(bodies)) for node in range(2 * seed)]
    parts = list(response_parts(replies, 1.0))
    assert all(part.ByteSize() < MAX_MESSAGE_BYTES for part in parts)
    never_dialled = GrpcSession(Endpoint(Address("127.0.0.1", 0)), RunRequest(), print)
    assert list(never_dialled._replies(iter(parts))) == replies


@pytest.mark.parametrize(
    ("count", "size", "shares"), [(600, 10, [256, 256, 88]), (14, 100_000, [6, 6, 2])]
)
def test_small_replies_share_messages_of_a_bounded_size(count, size, shares):
    parts = response_parts([Reply(node, bytes(size)) for node in range(count)], 1.0)
    assert [len(part.headers) for part in parts] == shares


@pytest.mark.parametrize(
    ("host", "spoil", "asked"),
    [
        ("127.0.0.1", lambda _: None, [True, True]),
        ("127.0.0.1", lambda path: path.unlink(), [True, False, False]),
        ("127.0.0.1", lambda path: path.write_bytes(b"short"), [True, False, False]),
        ("127.0.0.1", lambda path: path.write_bytes(bytes(5_000_000)), [True, False, False]),
        ("lab.invalid", lambda _: None, [False, False]),
    ],
)
def test_a_caller_reads_a_large_reply_from_the_file_if_it_can(tmp_path, host, spoil, asked):
    data, wishes = random.Random(0).randbytes(5_000_000), []
    stored = ReplySpool(tmp_path, "run").replace(1, data)
    # The caller sees another file under that name, or none.
    stored.path.unlink()
    stored.path.write_bytes(data)
    spoil(stored.path)

    def answer(parts):
        wishes.append(next(parts).header.reads_files)
        parts = list(response_parts([Reply(1, stored), Reply(2, b"small")], 1.0, wishes[-1]))
        assert (len(parts) == 1) == wishes[-1]
        return iter(parts)

    never_dialled = GrpcSession(Endpoint(Address(host, 0)), RunRequest(), print)
    never_dialled.call = lambda use: use(SimpleNamespace(Exchange=answer))
    for _ in range(2):
        replies = never_dialled.exchange(ExchangeHeader(), [], is_training=False)
        assert replies == [(1, data), (2, b"small")]
    assert wishes == asked


def test_small_replies_share_a_message():
    assert len(list(response_parts([Reply(node, bytes(200)) for node in range(20)], None))) == 1
