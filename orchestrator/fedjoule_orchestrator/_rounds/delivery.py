"""One task for one device: the agent's messages about it become the round's events."""

import math
import secrets
import time
from collections.abc import Callable

from fedjoule._control import Assignment, UploadRequest
from fedjoule._rounds import events
from fedjoule._text import sanitize_text
from fedjoule_compat._updates import Summary
from fedjoule_orchestrator._devices.connection import Connection
from fedjoule_orchestrator._devices.reports import is_possible_gain, plausible
from fedjoule_orchestrator._ledger.spool import ReplySpool
from fedjoule_orchestrator._rounds.traffic import Crossing, Way
from fedjoule_orchestrator._rounds.transfer import SpoiltError, Transfer
from fedjoule_proto._codec import Broadcast, decode_reply
from fedjoule_proto._wire import (
    UNCONFIRMED_BYTES,
    FailureCode,
    Payload,
    assignment_to_wire,
    optional,
)
from fedjoule_proto.v1 import agent_pb2 as pb
from fedjoule_proto.v1.common_pb2 import Failure

ABSENT = Failure(code=FailureCode.DEVICE_GONE, reason="the device is not connected")
_LASTING_FAILURES = (FailureCode.APP_RAISED, FailureCode.REFUSED)
# Wi-Fi takes about this long to send any frame and confirm it. So a request and its grant would
# hold the channel for longer than such an upload does.
_BRIEF_UPLOAD_SECONDS = 1e-4


class Delivery:
    """Times are on the orchestrator's monotonic clock. An evaluation has no `assignment`."""

    is_timed = True

    def __init__(
        self,
        connection: Connection,
        task: pb.Task,
        payload: Payload,
        assignment: Assignment | None,
        most_bytes: int,
        spool: ReplySpool,
    ) -> None:
        self.connection, self.id, self.task, self.sent = connection, connection.id, task, payload
        self.assignment, self._most_bytes = assignment, most_bytes
        task.task_id, task.payload_bytes = secrets.token_hex(8), len(payload)
        if assignment:
            task.assignment.CopyFrom(assignment_to_wire(assignment))
            task.brief_upload_bits = _brief_upload_bits(assignment)
        self.delivered_at: float | None = None
        self.request: UploadRequest | None = None
        self.grant: events.SendGrant | None = None
        self.upload_started_at: float | None = None
        self.upload_ended_at: float | None = None
        self.outcome = pb.Outcome()
        self.reply: Payload = b""
        self.reply_bytes = self._resumed_at_bytes = 0
        # `sent` as it travels. The plain sizes are those without compression.
        self._download, self.download_bytes = payload, len(payload)
        self.plain_download_bytes, self.plain_reply_bytes = len(payload), 0
        # Why the message was not rounded though that was asked for, if so.
        self.fallback: str | None = None
        self.summary: Summary | None = None
        self.failure: Failure | None = None
        # Whether the orchestrator threw the reply away, as opposed to there being none.
        self.is_dropped = False
        self.is_over = self._is_spoilt = self._is_brief = False
        self._sent_at = 0.0
        # Why the reply could not be written down, which ends the run.
        self.storage_error: OSError | None = None
        self._spool, self._transfer = spool, Transfer(connection, task, spool)
        # What crossed before the task was sent again.
        self._earlier_downloaded_bytes = self._earlier_uploaded_bytes = 0
        self._report: Callable[[events.Event], None] = _ignore

    @property
    def setup_ended_at(self) -> float:
        """Until when this delivery held the round up before it began."""
        return 0.0

    @property
    def expects_gain(self) -> bool:
        return not self.assignment or self.assignment.device.link == "radio"

    def download_seconds(self, rate_bps: float) -> float:
        return 8 * self.task.payload_bytes / rate_bps

    @property
    def crossings(self) -> dict[Way, Crossing]:
        """Once it is over."""
        transfer, plain_reply_bytes = self._transfer, self.plain_reply_bytes
        if not plain_reply_bytes:
            # Of a coded update that was cut off, all that is known is the model's size.
            is_coded_update = self.task.compression and self.assignment
            plain_reply_bytes = self.plain_download_bytes if is_coded_update else self.reply_bytes
        return {
            "download": Crossing(
                self._earlier_downloaded_bytes + transfer.downloaded_bytes,
                transfer.confirmed_bytes if self.delivered_at is None else self.download_bytes,
                self.plain_download_bytes / max(self.download_bytes, 1),
            ),
            "upload": Crossing(
                self._earlier_uploaded_bytes + transfer.uploaded_bytes,
                self.reply_bytes if self.plain_reply_bytes else 0,
                plain_reply_bytes / self.reply_bytes if self.reply_bytes else 1.0,
            ),
        }

    @property
    def can_resume(self) -> bool:
        """Whether it failed in transit, and its agent can go on in another try."""
        return bool(self.task.message_digest) and (self._is_lost or self._is_spoilt)

    def compress(self, broadcast: Broadcast, index: int) -> None:
        self._download = broadcast.download(index, self.connection.held_model)
        self.task.payload_bytes = self.download_bytes = len(self._download)
        self.fallback, self.task.is_rounded = broadcast.fallback, not broadcast.is_exact

    def decode(self) -> None:
        """Make `reply` whole arrays again. Raises `ValueError` and `OSError`."""
        if self.task.compression:
            plain = decode_reply(bytes(self.reply), bytes(self.sent))
            self.reply = self._spool.replace(self.connection.node_id, plain)
            self.plain_reply_bytes = len(self.reply)

    def start(self, report: Callable[[events.Event], None]) -> None:
        self._report, self._sent_at, self._is_brief = report, time.monotonic(), False
        if self.connection.closed.is_set():
            self.lose("its connection closed")
        else:
            self.connection.recipient = self
            self._send_task()

    def on_return(self, connection: Connection) -> None:
        """The device has connected anew. Only the same agent process still has the task."""
        is_same = connection.registration.boot_id == self.connection.registration.boot_id
        if is_same and self.task.message_digest and self._is_lost:
            self.connection = connection
            self._report(events.Returned(self.id))

    def resend(self) -> None:
        """Its times are no longer those of one undisturbed task, so they teach nothing."""
        self.is_over = self.is_timed = False
        self.failure = self.request = self.grant = self.delivered_at = None
        self.upload_started_at = self.upload_ended_at = None
        self.task.task_id = secrets.token_hex(8)
        self.task.download.start_seconds = 0.0
        self._earlier_downloaded_bytes += self._transfer.downloaded_bytes
        self._earlier_uploaded_bytes += self._transfer.uploaded_bytes
        self._transfer = Transfer(self.connection, self.task, self._spool)
        self.start(self._report)

    def stop(self) -> None:
        """The attempt is over."""
        self.cancel("the run was interrupted")
        # A cycle would keep each round's models in memory until a full collection.
        self._report = _ignore

    @property
    def _is_lost(self) -> bool:
        return self.failure is not None and self.failure.code == FailureCode.DEVICE_GONE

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
            except SpoiltError as error:
                self._is_spoilt = True
                self.cancel(str(error))
            except OSError as error:
                self.storage_error = error
                self.cancel("its reply could not be stored", FailureCode.REFUSED)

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
        self._transfer.send(self.sent, self._download)

    def _take(self, message: pb.FromAgent, step: str, now: float) -> None:
        match step:
            case "delivered" if self.delivered_at is None:
                self._note_arrival(message, now)
            case "ready" if self.request is None and self.assignment:
                self._note_ready(message.ready, self.assignment, now)
            case "progress":
                self._transfer.on_progress(message.progress.bytes)
            case "upload" if self.upload_started_at is None:
                self._open_upload(message.upload, now)
            # Chunks that come before our header are the tail of a cancelled upload.
            case "chunk" if self.upload_started_at is not None:
                share, self.upload_ended_at = self._transfer.add(message.chunk), now
                bits = 8 * (self.reply_bytes - self._resumed_at_bytes)
                self._report(events.Uploading(self.id, self.upload_started_at, bits, share))
            case "outcome":
                if message.outcome.HasField("held_model"):
                    self.connection.held_model = message.outcome.held_model
                self._conclude(message.outcome)

    def _note_arrival(self, message: pb.FromAgent, now: float) -> None:
        seconds_ago = 0.0
        if (arrival := optional(message.delivered, "arrival_clock_seconds")) is not None:
            seconds_ago = plausible(message.clock_seconds - arrival, 0, now - self._sent_at) or 0.0
        self.delivered_at = now - seconds_ago
        self._report(events.Received(self.id, seconds_ago))

    def _note_ready(self, ready: pb.Ready, planned: Assignment, now: float) -> None:
        request = self.request = self._checked_request(ready, planned)
        if ready.is_brief:
            self._is_brief = True
            self.grant = events.SendGrant(self.id, now, request.power_watts, request.rate_bps)
            self._report(events.Brief(self.id))
        else:
            self._report(events.Ready(self.id, request))

    def _checked_request(self, asked: pb.Ready, planned: Assignment) -> UploadRequest:
        bits, device = asked.update_bits, planned.device
        if not 0 < bits <= 8 * self._most_bytes:
            raise ValueError(f"it has {bits / 8:,.0f} bytes, of {self._most_bytes:,} allowed")
        is_sound = self.expects_gain and (
            is_possible_gain(asked.gain)
            and 0 < asked.power_watts <= device.max_power_watts * (1 + 1e-6)
            and 0 < asked.rate_bps < math.inf
        )
        if is_sound:
            # An agent of the first release knows of no floor, but sends at the granted power.
            power_watts = max(asked.power_watts, device.min_power_watts)
            return UploadRequest(bits, asked.gain, power_watts, asked.rate_bps)
        return UploadRequest(bits, device.gain, planned.power_watts, planned.rate_bps)

    def _open_upload(self, header: pb.Upload, now: float) -> None:
        if (size_bytes := header.payload_bytes) > self._most_bytes:
            raise ValueError(f"it has {size_bytes:,} bytes, over the limit of {self._most_bytes:,}")
        is_too_long = 8 * max(size_bytes - header.start_bytes, 1) > self.task.brief_upload_bits
        if self.assignment and (self.grant is None or (self._is_brief and is_too_long)):
            raise ValueError("it came without a grant")
        self.reply_bytes, self._resumed_at_bytes = size_bytes, header.start_bytes
        self.is_timed = self.is_timed and not header.start_bytes
        self._receive_reply(header)
        self.upload_started_at = self.upload_ended_at = now

    def _receive_reply(self, header: pb.Upload) -> None:
        self._transfer.open_upload(header)

    def _conclude(self, outcome: pb.Outcome) -> None:
        self.outcome = outcome
        if outcome.HasField("failure"):
            reason = sanitize_text(outcome.failure.reason)
            self._end(Failure(code=outcome.failure.code, reason=reason))
        elif self.upload_started_at is None:
            raise ValueError("it is incomplete")
        else:
            self.reply, self.plain_reply_bytes = self._transfer.take_reply(), self.reply_bytes
            self._end(None)

    def _end(self, failure: Failure | None) -> None:
        if self.is_over:
            return
        self.is_over, self.failure = True, failure
        if self.connection.recipient is self:
            self.connection.recipient = None
        kept_bytes = self._transfer.close()
        if failure:
            is_lasting = failure.code in _LASTING_FAILURES
            self._report(
                events.Failed(self.id, failure.reason, is_lasting, kept_bytes * self._is_lost)
            )
        else:
            seconds = plausible(optional(self.outcome, "compute_seconds"))
            self._report(events.Answered(self.id, seconds))


def _brief_upload_bits(planned: Assignment) -> float:
    """0 unless the planned update is brief. The size counts too, since a rate may be wrong."""
    bits = min(_BRIEF_UPLOAD_SECONDS * planned.rate_bps, 8 * UNCONFIRMED_BYTES)
    # An open loop is held to its slots, and uploads wait for downloads that are planned.
    is_free = planned.adapts and planned.download_rate_bps is None
    return bits if is_free and planned.device.update_bits <= bits else 0.0


def _ignore(event: events.Event) -> None:
    pass
