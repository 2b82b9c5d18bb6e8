import asyncio
from unittest.mock import Mock

import pytest

from fedjoule_agent._runtime import StreamTransport
from fedjoule_agent._trainers import TaskError
from fedjoule_proto._wire import Sender, SendWindow, digest_of
from fedjoule_proto.v1.agent_pb2 import Task, ToAgent
from fedjoule_proto.v1.common_pb2 import Chunk


@pytest.mark.parametrize("size_bytes", [100, 4_096, 4_097])
def test_a_message_that_had_arrived_when_its_task_was_cut_off_can_be_sent_again(size_bytes):
    payload = bytes(size_bytes)
    task = Task(payload_bytes=size_bytes, payload_digest=digest_of(payload))
    transport = StreamTransport(Mock())
    for _ in range(2):
        transport.begin(task, Mock())
        sender = Sender(payload, 2**14, SendWindow(1.0))
        while message := sender.next_chunk(ToAgent):
            transport.on_chunk(message.chunk)
    assert asyncio.run(transport.receive()) == payload


def test_a_resumed_message_whose_kept_part_is_wrong_is_refused_and_then_comes_whole():
    payload, link = bytes(10_000), Mock()
    task = Task(payload_bytes=len(payload), payload_digest=digest_of(payload))
    transport = StreamTransport(Mock())
    transport.begin(task, Mock())
    transport.on_chunk(Chunk(data=b"wrong", offset=0))

    transport.begin(task, link)
    assert link.send.call_args.kwargs["progress"].bytes == 5
    transport.on_chunk(Chunk(data=payload[5:], offset=5))
    with pytest.raises(TaskError, match="does not match its digest"):
        asyncio.run(transport.receive())

    transport.begin(task, link)
    transport.on_chunk(Chunk(data=payload, offset=0))
    assert asyncio.run(transport.receive()) == payload
