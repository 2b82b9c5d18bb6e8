"""One task for one device: the agent's messages about it become the round's events."""

import asyncio
import math
import secrets
from collections.abc import Callable, Sequence

from fedjoule._control import Assignment, UploadRequest
from fedjoule._rounds import events
from fedjoule._text import sanitize_text
from fedjoule_compat._updates import Summary, glance_at, judge_replies
from fedjoule_orchestrator._devices.connection import Connection
from fedjoule_orchestrator._devices.reports import is_possible_gain, plausible
from fedjoule_proto._codec import Broadcast, decode_reply
from fedjoule_proto._wire import FailureCode, Reassembly, assignment_to_wire, optional
from fedjoule_proto.v1 import agent_pb2 as pb
from fedjoule_proto.v1.common_pb2 import Failure

_LASTING_FAILURES = (FailureCode.APP_RAISED, FailureCode.REFUSED)


class Delivery:
    """Times are on the orchestrator's monotonic clock. An evaluation has no `assignment`."""

    is_timed = True

    def __init__(
        self,
        connection: Connection,
        task: pb.Task,
        payload: bytes,
        assignment: Assignment | None,
        most_bytes: int,
    ) -> None:
        self.connection, self.id, self.task, self.sent = connection, connection.id, task, payload
        self.assignment, self._most_bytes = assignment, most_bytes
        task.task_id, task.payload_bytes = secrets.token_hex(8), len(payload)
        if assignment:
            task.assignment.CopyFrom(assignment_to_wire(assignment))
        self.delivered_at: float | None = None
        self.request: UploadRequest | None = None
        self.grant: events.SendGrant | None = None
        self.upload_started_at: float | None = None
        self.upload_ended_at: float | None = None
        self.outcome = pb.Outcome()
        self.reply, self.reply_bytes = b"", 0
        # `sent` as it travels. The plain sizes are those without compression.
        self._download, self.download_bytes = payload, len(payload)
        self.plain_download_bytes, self.plain_reply_bytes = len(payload), 0
        # Why the message was not rounded though that was asked for, if so.
        self.fallback: str | None = None
        # Whether it was rounded, and sending it again would undo what that did.
        self.can_repeat_exactly = False
        self.summary: Summary | None = None
        self.failure: Failure | None = None
        # Whether the orchestrator threw the reply away, as opposed to there being none.
        self.is_dropped = False
        self.is_over = False
        self._upload: Reassembly | None = None
        self._report: Callable[[events.Event], None] = _ignore

    @property
    def setup_ended_at(self) -> float:
        """Until when this delivery held the round up before it began."""
        return 0.0

    def download_seconds(self, rate_bps: float) -> float:
        return 8 * self.task.payload_bytes / rate_bps

    @property
    def traffic(self) -> dict[str, int]:
        """The bytes of each transfer that was completed, by `ExchangeRow`'s names."""
        is_down, is_up = self.delivered_at is not None, self.plain_reply_bytes > 0
        return {
            "upload_bytes": is_up * self.reply_bytes,
            "download_bytes": is_down * self.download_bytes,
            "plain_upload_bytes": self.plain_reply_bytes,
            "plain_download_bytes": is_down * self.plain_download_bytes,
        }

    def compress(self, broadcast: Broadcast, index: int) -> None:
        self._download = broadcast.download(index, self.connection.held_model)
        self.task.payload_bytes = self.download_bytes = len(self._download)
        self.fallback, self.can_repeat_exactly = broadcast.fallback, not broadcast.is_exact

    def decode(self) -> None:
        """Make `reply` whole arrays again. Raises `ValueError`."""
        if self.task.compression:
            self.reply = decode_reply(self.reply, self.sent)
            self.plain_reply_bytes = len(self.reply)

    def start(self, report: Callable[[events.Event], None]) -> None:
        self._report = report
        if self.connection.closed.is_set():
            self.lose("its connection closed")
        else:
            self.connection.recipient = self
            self._send_task()

    def give_grant(self, grant: events.SendGrant) -> None:
        self.grant = grant
        message = pb.Grant(
            task_id=self.task.task_id,
            start_clock_seconds=self.connection.agent_clock(grant.start_at),
            power_watts=grant.power_watts,
            rate_bps=grant.rate_bps,
        )
        self.connection.send(grant=message)

    def receive(self, message: pb.FromAgent, now: float) -> None:
        step = message.WhichOneof("body") or ""
        task_id = getattr(getattr(message, step, None), "task_id", None)
        if step == "chunk" or task_id == self.task.task_id:
            try:
                self._take(message, step, now)
            except ValueError as error:
                self.drop(str(error))

    def lose(self, reason: str) -> None:
        self._end(Failure(code=FailureCode.DEVICE_GONE, reason=reason))

    def cancel(self, reason: str, code: int = FailureCode.NO_REPLY) -> None:
        if not self.is_over:
            self.connection.cancel_task(self.task.task_id)
            self._end(Failure(code=code, reason=reason))

    def drop(self, reason: str) -> str:
        """Throw the reply away, whether or not all of it has come. Returns the failure's reason."""
        reason = f"its reply was dropped: {reason}"
        self.is_dropped, self.reply = True, b""
        self.cancel(reason, FailureCode.REFUSED)
        self.failure = Failure(code=FailureCode.REFUSED, reason=reason)
        return reason

    def _send_task(self) -> None:
        self.connection.send(task=self.task)
        if wait_seconds := self.task.download.start_seconds:
            asyncio.get_running_loop().call_later(wait_seconds, self._send_model)
        else:
            self._send_model()

    def _send_model(self) -> None:
        if not self.is_over:
            self.connection.send_model(self._download, self.task.chunk_bytes)

    def _take(self, message: pb.FromAgent, step: str, now: float) -> None:
        match step:
            case "delivered" if self.delivered_at is None:
                self.delivered_at = now
                self._report(events.Received(self.id))
            case "ready" if self.request is None and self.assignment:
                self.request = self._checked_request(message.ready, self.assignment)
                self._report(events.Ready(self.id, self.request))
            case "upload" if self._upload is None:
                self._open_upload(message.upload.payload_bytes, now)
            # Chunks that come before our header are the tail of a cancelled upload.
            case "chunk" if self._upload is not None and self.upload_started_at is not None:
                self._upload.add(message.chunk)
                self.upload_ended_at, bits = now, 8 * self.reply_bytes
                share = 1 - self._upload.missing_bytes / max(self.reply_bytes, 1)
                self._report(events.Uploading(self.id, self.upload_started_at, bits, share))
            case "outcome":
                if message.outcome.HasField("held_model"):
                    self.connection.held_model = message.outcome.held_model
                self._conclude(message.outcome)

    def _checked_request(self, asked: pb.Ready, planned: Assignment) -> UploadRequest:
        bits, device = asked.update_bits, planned.device
        if not 0 < bits <= 8 * self._most_bytes:
            raise ValueError(f"it has {bits / 8:,.0f} bytes, of {self._most_bytes:,} allowed")
        is_sound = (
            is_possible_gain(asked.gain)
            and 0 < asked.power_watts <= device.max_power_watts * (1 + 1e-6)
            and 0 < asked.rate_bps < math.inf
        )
        if is_sound:
            return UploadRequest(bits, asked.gain, asked.power_watts, asked.rate_bps)
        return UploadRequest(bits, device.gain, planned.power_watts, planned.rate_bps)

    def _open_upload(self, size_bytes: int, now: float) -> None:
        if size_bytes > self._most_bytes:
            raise ValueError(f"it has {size_bytes:,} bytes, over the limit of {self._most_bytes:,}")
        if self.assignment and self.grant is None:
            raise ValueError("it came without a grant")
        self._upload, self.reply_bytes = Reassembly(size_bytes), size_bytes
        self.upload_started_at = self.upload_ended_at = now

    def _conclude(self, outcome: pb.Outcome) -> None:
        self.outcome = outcome
        if outcome.HasField("failure"):
            reason = sanitize_text(outcome.failure.reason)
            self._end(Failure(code=outcome.failure.code, reason=reason))
        elif self._upload is None or not self._upload.is_complete:
            raise ValueError("it is incomplete")
        else:
            self.reply, self.plain_reply_bytes = self._upload.take(), self.reply_bytes
            self._end(None)

    def _end(self, failure: Failure | None) -> None:
        if self.is_over:
            return
        self.is_over, self.failure, self._upload = True, failure, None
        if self.connection.recipient is self:
            self.connection.recipient = None
        # A cycle would keep each round's models in memory until a full collection.
        report, self._report = self._report, _ignore
        if failure:
            report(events.Failed(self.id, failure.reason, failure.code in _LASTING_FAILURES))
        else:
            report(events.Answered(self.id, plausible(optional(self.outcome, "compute_seconds"))))


def drop_unusable(answered: Sequence[Delivery], *, is_averaged: bool) -> dict[str, str]:
    """Drop the replies that would harm Flower's averaging, and say why, by device."""
    summaries: dict[str, Summary] = {}
    faults: dict[str, str] = {}
    by_category: dict[str, list[Delivery]] = {"train": [], "evaluate": []}
    for each in answered:
        category = each.task.envelope.message_type.partition(".")[0]
        try:
            each.decode()
            if is_averaged and category in by_category:
                by_category[category].append(each)
            else:
                summaries[each.id] = glance_at(each.reply)
        except ValueError as error:
            faults[each.id] = str(error)
    for category, group in by_category.items():
        replies, sent = [(d.id, d.reply) for d in group], {d.id: d.sent for d in group}
        readable, harmful = judge_replies(replies, sent, is_training=category == "train")
        summaries, faults = summaries | readable, faults | harmful
    for each in answered:
        each.summary = summaries.get(each.id)
    return {each.id: each.drop(faults[each.id]) for each in answered if each.id in faults}


def _ignore(event: events.Event) -> None:
    pass
