"""A run's compression: who gets coded bytes, when rounding stops, and what a restart must know."""

import asyncio
import json
import zlib
from collections.abc import Collection

from fedjoule_orchestrator._ledger.journal import Journal
from fedjoule_orchestrator._rounds.delivery import Delivery
from fedjoule_orchestrator._rounds.transports import Transport
from fedjoule_orchestrator._runs.exchange_log import Request
from fedjoule_orchestrator._runs.recorder import RunRecorder
from fedjoule_proto._codec import NOT_THE_MODEL, VERSION
from fedjoule_proto.v1.operator_pb2 import Coding


class RunCompression:
    """Holds the mode of the latest round, which the exchanges between rounds use too."""

    def __init__(
        self, mode: str, transport: Transport, journal: Journal, recorder: RunRecorder
    ) -> None:
        self.mode = mode
        self._transport, self._journal, self._recorder = transport, journal, recorder
        # Why models now go out exact. Once an app has shown a need for that, it stays so.
        self._fallback: str | None = None
        self._turn = asyncio.Lock()

    async def restore(self, next_sequence: int) -> None:
        """Go on from the last exchange that was committed."""
        try:
            await asyncio.to_thread(self._read, next_sequence)
        except (OSError, ValueError, KeyError) as error:
            self._recorder.record(
                "warning",
                f"the state of compression cannot be read ({error}), so it starts afresh; "
                "the weights may differ slightly from an unbroken run's",
            )

    async def code(self, request: Request, deliveries: Collection[Delivery]) -> None:
        """Make the messages that these deliveries will send."""
        if self.mode == "none":
            return
        able = []
        for delivery in deliveries:
            if delivery.connection.registration.codec_version >= VERSION:
                able.append(delivery)
            else:
                text = f"device {delivery.id!r} gets plain bytes, as its agent has no compression"
                self._recorder.record("warning", text)
        if not able:
            return
        kinds = {
            message.envelope.message_type.partition(".")[0] for message in request.header.messages
        }
        # Pushed messages share sequence numbers, and no two devices need hold the same model.
        is_pushed = request.header.mode == request.header.PUSH
        coding = Coding(
            compression=self.mode,
            may_round=not (self._fallback or is_pushed) and kinds <= {"train", "evaluate"},
            is_evaluation=kinds == {"evaluate"},
        )
        for delivery in able:
            delivery.task.compression = self.mode
        sequence, compress = (
            None if is_pushed else request.header.sequence,
            self._transport.compress,
        )
        async with self._turn:
            await asyncio.to_thread(compress, sequence, request.payloads, able, coding)
        if sequence:
            await self._save(sequence)

    async def review(self, request: Request, deliveries: Collection[Delivery]) -> bool:
        """Learn from an attempt. Returns whether it is spoilt by a model that went out rounded."""
        if self._fallback or self.mode != "auto":
            return False
        reasons = [delivery.fallback for delivery in deliveries if delivery.fallback]
        if any(d.outcome.reply_is_not_model and not d.failure for d in deliveries):
            reasons.append(NOT_THE_MODEL)
        if not reasons:
            return False
        self._fallback = reasons[0]
        self._recorder.record("warning", f"compression falls back to lossless: {reasons[0]}")
        await self._save(request.header.sequence)
        # Not set through a SuperLink, where a second attempt could not undo the first.
        return any(delivery.task.is_rounded for delivery in deliveries)

    async def _save(self, sequence: int) -> None:
        # Exact downloads decode alike whatever they are coded against.
        is_needed = self.mode == "auto" and not self._fallback
        try:
            await asyncio.to_thread(
                self._write, sequence, self._transport.shared_model if is_needed else b""
            )
        except OSError as error:
            raise self._recorder.storage_error(error) from None

    def _write(self, sequence: int, model: bytes) -> None:
        head = {"version": VERSION, "mode": self.mode, "fallback": self._fallback}
        line = json.dumps(head | {"checksum": zlib.crc32(model)}).encode() + b"\n"
        self._journal.write_compression(self._recorder.run_id, sequence, line, model)

    def _read(self, next_sequence: int) -> None:
        if path := self._journal.compression_before(self._recorder.run_id, next_sequence):
            with path.open("rb") as file:
                head, model = json.loads(file.readline()), file.read()
            if head["version"] != VERSION or head["checksum"] != zlib.crc32(model):
                raise ValueError(f"{path} is damaged")
            self.mode, self._fallback = head["mode"], head["fallback"]
            self._transport.shared_model = model
