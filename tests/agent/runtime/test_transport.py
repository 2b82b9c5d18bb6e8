import asyncio
from unittest.mock import Mock

import pytest

from fedjoule_agent._runtime import StreamTransport
from fedjoule_proto._wire import Sender, SendWindow, digest_of
from fedjoule_proto.v1.agent_pb2 import Task, ToAgent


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
