from collections import deque

from hypothesis import given, settings
from hypothesis import strategies as st

from fedjoule_proto._wire.streams import CHUNK_BYTES, take_batch, unbatched
from fedjoule_proto.v1.agent_pb2 import FromAgent


def batches_of(messages):
    waiting = deque(messages)
    while waiting:
        yield FromAgent.FromString(take_batch(waiting).SerializeToString())


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([0, 10, 5_000, CHUNK_BYTES]), max_size=12))
def test_batches_keep_the_order_and_are_never_longer_than_a_chunk(sizes):
    sent = [
        FromAgent(clock_seconds=at, chunk={"data": bytes(size)}) for at, size in enumerate(sizes)
    ]
    batches = list(batches_of(sent))
    assert [message for batch in batches for message in unbatched(batch)] == sent
    assert all(batch.ByteSize() < CHUNK_BYTES + 100 for batch in batches)


def test_short_messages_leave_together():
    assert len(list(batches_of([FromAgent(heartbeat={})] * 5))) == 1
