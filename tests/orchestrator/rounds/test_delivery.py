"""One task as the orchestrator follows it, with the agent's messages handed in by hand."""

import asyncio
import errno
import io
from pathlib import Path

import pytest

from fedjoule._rounds import events
from fedjoule_orchestrator._devices.connection import Connection
from fedjoule_orchestrator._ledger.spool import ReplySpool
from fedjoule_orchestrator._rounds.delivery import Delivery
from fedjoule_proto._wire import SendWindow, unbatched
from fedjoule_proto.v1 import agent_pb2 as pb

SIZE = 100_000


class Upload:
    """An evaluation whose device announces a reply that is large enough for a file."""

    def __init__(self, state_dir):
        self.connection = Connection(pb.Register(device_id="near"))
        self.connection.window, self.events = SendWindow(1.0), []
        spool = ReplySpool(state_dir, "run")
        self.delivery = Delivery(self.connection, pb.Task(sequence=1), b"", None, SIZE, spool)
        self.delivery.start(self.events.append)
        self.say(upload=pb.Upload(task_id=self.delivery.task.task_id, payload_bytes=SIZE))

    def say(self, **body):
        self.delivery.receive(pb.FromAgent(**body), 1.0)


class FullDisk(io.BytesIO):
    def write(self, data):
        raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("chunk_bytes", [2_000, 50_000])
def test_a_full_disk_ends_the_task_even_if_the_chunk_fits_in_the_files_buffer(
    tmp_path, monkeypatch, chunk_bytes
):
    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", lambda *_: io.BufferedRandom(FullDisk()))
        upload = Upload(tmp_path)
    upload.say(chunk={"data": bytes(chunk_bytes), "offset": 0})
    assert upload.events == [events.Failed("near", "its reply could not be stored", True)]
    assert upload.delivery.storage_error.errno == errno.ENOSPC


def test_a_device_cannot_send_the_same_bytes_for_ever(tmp_path):
    upload = Upload(tmp_path)
    for _ in range(2):
        upload.say(chunk={"data": bytes(2_000), "offset": 0})
    assert upload.delivery.failure.reason == "its reply was dropped: a part of it came twice"


def test_confirmations_do_not_pile_up_for_a_device_that_does_not_read(tmp_path):
    upload = Upload(tmp_path)
    for offset in range(500):
        upload.say(chunk={"data": b"x", "offset": offset})
    waiting = unbatched(asyncio.run(first_outgoing(upload.connection)))
    assert [each.progress.bytes for each in waiting if each.HasField("progress")] == [500]
    upload.delivery.stop()


async def first_outgoing(connection):
    return await anext(connection.outgoing())
