"""One task for one device, from sending its message to the end of its reply."""

import secrets
import weakref
from typing import Protocol

from fedjoule._text import sanitize_text
from fedjoule_compat._updates import Summary
from fedjoule_orchestrator._runs.members import Member
from fedjoule_proto._wire import FailureCode, Reassembly
from fedjoule_proto.v1 import agent_pb2 as pb
from fedjoule_proto.v1.common_pb2 import Failure


class Follower(Protocol):
    def on_progress(self, delivery: "Delivery", step: str, now: float) -> None:
        """`step` is the name of the message that has come."""

    def on_end(self, delivery: "Delivery") -> None: ...


class Delivery:
    """Times are on the orchestrator's monotonic clock."""

    def __init__(
        self, member: Member, task: pb.Task, payload: bytes, most_bytes: int, follower: Follower
    ) -> None:
        self.member = member
        self.id = member.device.id
        self.task = task
        task.task_id, task.payload_bytes = secrets.token_hex(8), len(payload)
        task.chunk_bytes = member.chunk_bytes
        self.sent = payload
        self.most_bytes = most_bytes
        self.delivered_at: float | None = None
        self.request: pb.Ready | None = None
        self.grant: pb.Grant | None = None
        self.granted_start_at: float | None = None
        self.upload_started_at: float | None = None
        self.upload_ended_at: float | None = None
        self.outcome = pb.Outcome()
        self.reply = b""
        self.reply_bytes = 0
        self.summary: Summary | None = None
        self.failure: Failure | None = None
        # Whether the orchestrator threw the reply away, as opposed to there being none.
        self.is_dropped = False
        self.is_over = False
        self._upload: Reassembly | None = None
        # A cycle would keep each round's models in memory until a full collection.
        self._follower: Follower = weakref.proxy(follower)

    def start(self) -> None:
        connection = self.member.connection
        if connection.closed.is_set():
            self.lose("its connection closed")
        else:
            connection.recipient, self.member.may_be_metering = self, True
            self._send_task()

    def give_grant(self, start_at: float, power_watts: float, rate_bps: float) -> None:
        connection = self.member.connection
        self.granted_start_at = start_at
        self.grant = pb.Grant(
            task_id=self.task.task_id,
            start_clock_seconds=connection.agent_clock(start_at),
            power_watts=power_watts,
            rate_bps=rate_bps,
        )
        connection.send(grant=self.grant)

    @property
    def uploaded_share(self) -> float:
        if self._upload is None or not self.reply_bytes:
            return 0.0
        return 1 - self._upload.missing_bytes / self.reply_bytes

    def receive(self, message: pb.FromAgent, now: float) -> None:
        step = message.WhichOneof("body") or ""
        if step == "chunk":
            # Chunks that come before our header are the tail of a cancelled upload.
            if self._upload is None:
                return
        elif getattr(getattr(message, step, None), "task_id", None) != self.task.task_id:
            return
        try:
            is_news = self._take(message, step, now)
        except ValueError as error:
            self.drop(str(error))
            return
        if is_news and not self.is_over:
            self._follower.on_progress(self, step, now)

    def lose(self, reason: str) -> None:
        self._end(Failure(code=FailureCode.DEVICE_GONE, reason=reason))

    def cancel(self, reason: str, code: int = FailureCode.NO_REPLY) -> None:
        if not self.is_over:
            self.member.connection.cancel_task(self.task.task_id)
            self._end(Failure(code=code, reason=reason))

    def drop(self, reason: str) -> None:
        """Throw the reply away, whether or not all of it has come."""
        reason = f"its reply was dropped: {reason}"
        self.is_dropped, self.reply = True, b""
        self.cancel(reason, FailureCode.REFUSED)
        self.failure = Failure(code=FailureCode.REFUSED, reason=reason)

    def _send_task(self) -> None:
        self.member.connection.send_task(self.task, self.sent)

    def _take(self, message: pb.FromAgent, step: str, now: float) -> bool:
        match step:
            case "delivered" if self.delivered_at is None:
                self.delivered_at = now
            case "ready" if self.request is None and self.task.HasField("assignment"):
                self.request = message.ready
            case "upload" if self._upload is None:
                self._open_upload(message.upload.payload_bytes, now)
            case "chunk" if self._upload is not None:
                self._upload.add(message.chunk)
                self.upload_ended_at = now
            case "outcome":
                self._conclude(message.outcome)
            case _:
                return False
        return True

    def _open_upload(self, size_bytes: int, now: float) -> None:
        if size_bytes > self.most_bytes:
            raise ValueError(f"it has {size_bytes:,} bytes, over the limit of {self.most_bytes:,}")
        if self.task.HasField("assignment") and self.grant is None:
            raise ValueError("it came without a grant")
        self._upload, self.reply_bytes = Reassembly(size_bytes), size_bytes
        self.upload_started_at = self.upload_ended_at = now

    def _conclude(self, outcome: pb.Outcome) -> None:
        self.outcome = outcome
        if outcome.HasField("failure"):
            self._end(
                Failure(code=outcome.failure.code, reason=sanitize_text(outcome.failure.reason))
            )
        elif self._upload is None or not self._upload.is_complete:
            raise ValueError("it is incomplete")
        else:
            self.reply = self._upload.take()
            self._end(None)

    def _end(self, failure: Failure | None) -> None:
        if self.is_over:
            return
        self.is_over, self.failure, self._upload = True, failure, None
        if self.member.connection.recipient is self:
            self.member.connection.recipient = None
        self._follower.on_end(self)
