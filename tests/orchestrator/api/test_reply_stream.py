"""An exchange's replies, on their way from the orchestrator to its caller."""

import random

import pytest

from fedjoule_orchestrator._api.operator_service import _response_parts
from fedjoule_orchestrator._ledger.journal import Reply
from fedjoule_proto._channels.channels import MAX_MESSAGE_BYTES, Address, Endpoint
from fedjoule_proto._wire.streams import BULK_CHUNK_BYTES
from fedjoule_proto.v1.common_pb2 import Failure
from fedjoule_proto.v1.operator_pb2 import RunRequest
from fedjoule_runner._training.grpc_session import GrpcSession

SIZES = (0, 1, 100, 40_000, BULK_CHUNK_BYTES, BULK_CHUNK_BYTES + 1, 3 * BULK_CHUNK_BYTES)


@pytest.mark.parametrize("seed", range(10))
def test_any_mix_of_sizes_and_failures_arrives_whole_and_in_order(seed):
    draw = random.Random(seed)
    bodies = [Failure(code=1, reason="gone"), *map(draw.randbytes, SIZES)]
    replies = [Reply(node, draw.choice(bodies)) for node in range(2 * seed)]
    parts = list(_response_parts(replies, 1.0))
    assert all(part.ByteSize() < MAX_MESSAGE_BYTES for part in parts)
    never_dialled = GrpcSession(Endpoint(Address("127.0.0.1", 0)), RunRequest(), print)
    assert list(never_dialled._replies(iter(parts))) == replies


def test_small_replies_share_a_message():
    assert len(list(_response_parts([Reply(node, bytes(200)) for node in range(20)], None))) == 1
