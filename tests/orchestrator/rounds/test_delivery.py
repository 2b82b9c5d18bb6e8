"""One task as the orchestrator follows it, with the agent's messages handed in by hand."""

import errno
import io
from pathlib import Path

import pytest

from fedjoule._rounds import events
from fedjoule_orchestrator._devices.connection import Connection
from fedjoule_orchestrator._ledger.spool import ReplySpool
from fedjoule_orchestrator._rounds.delivery import Delivery
from fedjoule_proto._wire import SendWindow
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
