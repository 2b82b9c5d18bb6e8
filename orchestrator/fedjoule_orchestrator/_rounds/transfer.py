"""The bytes of one task on an agent's stream: its message going down, and its reply coming up."""

import asyncio
from contextlib import suppress

from fedjoule_orchestrator._devices.connection import Connection
from fedjoule_orchestrator._ledger.spool import ReplySpool, payload_of
from fedjoule_proto._wire import Payload, Reassembly, Sender, digest_of
from fedjoule_proto.v1 import agent_pb2 as pb
from fedjoule_proto.v1.common_pb2 import Chunk

_NO_HEADER = pb.Upload()


class SpoiltError(Exception):
    """Bytes that were kept from an earlier try are of no use. Another try starts afresh."""


class Transfer:
    """One sending of a task. Whatever touches the reply may raise `OSError`."""

    def __init__(self, connection: Connection, task: pb.Task, spool: ReplySpool) -> None:
        self._connection, self._task, self._spool = connection, task, spool
        self._download: Sender | None = None
        self._turn: asyncio.TimerHandle | None = None
        self._header = _NO_HEADER
        self._upload: Reassembly | None = None
        # The bytes that arrived in this try. Those of the download are known once it is closed.
        self.downloaded_bytes = self.confirmed_bytes = self.uploaded_bytes = 0

    def send(self, message: Payload, as_it_travels: Payload) -> None:
        connection, task = self._connection, self._task
        if connection.window:
            task.message_digest = digest_of(message)
            is_plain = as_it_travels is message
            task.payload_digest = task.message_digest if is_plain else digest_of(as_it_travels)
            held = self._spool.held(connection.node_id, task.sequence)
            task.held_reply_digest, task.held_reply_bytes = held
        self._download = Sender(as_it_travels, task.chunk_bytes, connection.window)
        connection.send(task=task)
        if wait_seconds := task.download.start_seconds:
            self._turn = asyncio.get_running_loop().call_later(wait_seconds, self._take_turn)
        else:
            self._take_turn()

    def on_progress(self, arrived_bytes: int) -> None:
        if self._download:
            self._download.confirm(arrived_bytes)
            if self._turn is None:
                self._connection.send_model(self._download)

    def open_upload(self, header: pb.Upload) -> None:
        """A fresh one gets its place once a chunk has shown how fast it comes."""
        self._header = header
        if header.start_bytes or not header.payload_bytes:
            self._make_place(0)

    def add(self, chunk: Chunk) -> float:
        """Returns the share of this try's bytes that has come. Raises `ValueError`."""
        upload = self._upload or self._make_place(len(chunk.data))
        start = self._header.start_bytes
        # An upload says where it starts, and its size is all that limits its chunks.
        if chunk.HasField("offset") and chunk.offset < upload.arrived_bytes:
            raise ValueError("a part of it came twice")
        upload.add(chunk)
        self.uploaded_bytes = upload.arrived_bytes - start
        if chunk.HasField("offset"):
            self._connection.confirm_upload(self._task.task_id, upload.arrived_bytes)
        return (upload.arrived_bytes - start) / max(upload.expected_bytes - start, 1)

    def take_reply(self) -> Payload:
        """Raises `ValueError`."""
        if not (self._upload and self._upload.is_complete):
            raise ValueError("it is incomplete")
        if self._header.digest not in ("", self._upload.digest):
            raise self._spoilt("its reply does not match its digest")
        whole, self._upload = self._upload, None
        return payload_of(whole)

    def close(self) -> int:
        """Returns how many bytes have got through, either way, that another try can build on."""
        if self._turn:
            self._turn.cancel()
        whose = self._connection.node_id, self._task.sequence
        if self._upload:
            # After a write that failed, closing tries that write again.
            with suppress(OSError):
                self._spool.set_aside(*whose, self._header.digest, self._upload)
            self._upload = None
        download, self._download = self._download, None
        if download:
            self.downloaded_bytes, self.confirmed_bytes = (
                download.moved_bytes,
                download.confirmed_bytes,
            )
        if not (download and self._connection.window):
            return 0
        return download.confirmed_bytes + self._spool.held(*whose)[1]

    def _make_place(self, chunk_bytes: int) -> Reassembly:
        header, whose = self._header, (self._connection.node_id, self._task.sequence)
        self._upload = self._spool.receive(
            *whose, header.digest, header.payload_bytes, header.start_bytes, chunk_bytes
        )
        if self._upload.arrived_bytes != header.start_bytes:
            raise self._spoilt("the first part of its reply is no longer here")
        return self._upload

    def _take_turn(self) -> None:
        self._turn = None
        if self._download:
            self._connection.send_model(self._download)

    def _spoilt(self, reason: str) -> SpoiltError:
        if self._upload:
            self._upload.file.close()
            self._upload = None
        self._spool.forget(self._connection.node_id)
        return SpoiltError(reason)
