"""One task as the orchestrator follows it, with the agent's messages handed in by hand."""

import asyncio
import errno
import io
import random
from pathlib import Path

import pytest

from fedjoule._rounds import events
from fedjoule_orchestrator._devices.connection import Connection
from fedjoule_orchestrator._ledger.spool import ReplySpool
from fedjoule_orchestrator._rounds.delivery import Delivery
from fedjoule_proto._wire import SendWindow, digest_of, unbatched
from fedjoule_proto.v1 import agent_pb2 as pb

SIZE = 300_000


class Upload:
    """An evaluation whose device announces a reply, by default one that needs a file."""

    def __init__(self, state_dir, size=SIZE, **header):
        self.connection = Connection(pb.Register(device_id="near"))
        self.connection.window, self.events = SendWindow(1.0), []
        spool = ReplySpool(state_dir, "run")
        self.delivery = Delivery(self.connection, pb.Task(sequence=1), b"", None, size, spool)
        self.delivery.start(self.events.append)
        self.task_id = self.delivery.task.task_id
        self.say(upload=pb.Upload(task_id=self.task_id, payload_bytes=size, **header))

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


@pytest.mark.parametrize(("chunk_bytes", "files"), [(25_000, 0), (24_999, 1)])
def test_a_reply_of_100_kb_gets_a_file_only_if_it_comes_slowly(tmp_path, chunk_bytes, files):
    reply = random.Random(0).randbytes(100_000)
    upload = Upload(tmp_path, len(reply), digest=digest_of(reply))
    for at in range(0, len(reply), chunk_bytes):
        upload.say(chunk={"data": reply[at : at + chunk_bytes], "offset": at})
    upload.say(outcome={"task_id": upload.task_id})
    assert bytes(upload.delivery.reply) == reply
    assert len(list(tmp_path.glob("incoming/run/*"))) == files


@pytest.mark.parametrize("arrived_bytes", [50_000, 100_000])
def test_a_quick_reply_that_is_cut_off_goes_on_from_its_last_byte(tmp_path, arrived_bytes):
    reply = random.Random(0).randbytes(100_000)
    first = Upload(tmp_path, len(reply), digest=digest_of(reply))
    first.say(chunk={"data": reply[:arrived_bytes], "offset": 0})
    first.delivery.lose("its connection closed")
    second = Upload(tmp_path, len(reply), digest=digest_of(reply), start_bytes=arrived_bytes)
    assert second.delivery.task.held_reply_bytes == arrived_bytes
    if rest := reply[arrived_bytes:]:
        second.say(chunk={"data": rest, "offset": arrived_bytes})
    second.say(outcome={"task_id": second.task_id})
    assert bytes(second.delivery.reply) == reply


def test_a_quick_reply_that_does_not_match_its_digest_is_not_kept(tmp_path):
    upload = Upload(tmp_path, 100_000, digest=digest_of(b"another"))
    upload.say(chunk={"data": bytes(100_000), "offset": 0})
    upload.say(outcome={"task_id": upload.task_id})
    assert upload.delivery.failure.reason == "its reply does not match its digest"
    assert not list(tmp_path.glob("incoming/run/*"))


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
