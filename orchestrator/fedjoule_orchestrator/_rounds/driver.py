"""Send each device its message, and collect the replies. Stragglers are cancelled."""

import asyncio
import contextlib
import math
import time

from fedjoule_compat._updates import Summary, misfits, summarise
from fedjoule_orchestrator._rounds.delivery import Delivery
from fedjoule_orchestrator._rounds.relayed_delivery import RelayedDelivery
from fedjoule_orchestrator._runs.members import Member
from fedjoule_proto.v1.agent_pb2 import Task

# Apps load their data on first use, and an evaluation has no plan to be late against.
UNPLANNED_PATIENCE_SECONDS = 30.0
# Checking less than this on the event loop is quicker than handing it to a thread.
_SMALL_BYTES = 2**20


class Exchange:
    """Uploads are not slotted here. `TrainingRound` adds that."""

    def __init__(self, needed: int, patience_seconds: float | None) -> None:
        self.deliveries: dict[str, Delivery] = {}
        self.started_at = self.ended_at = time.monotonic()
        # How much later than others a device may be through no fault of its own.
        self.transport_lag_seconds = 0.0
        self._needed = needed
        self._chosen_patience_seconds = patience_seconds
        self._open: set[str] = set()
        self._answered = 0
        self._quorum_at: float | None = None
        self._changed = asyncio.Event()

    def add(self, member: Member, task: Task, payload: bytes, most_bytes: int) -> None:
        kind = RelayedDelivery if task.through_superlink else Delivery
        self.deliveries[member.device.id] = kind(member, task, payload, most_bytes, self)
        self._open.add(member.device.id)

    async def run(self, timeout_seconds: float | None) -> None:
        self.started_at = time.monotonic()
        timeout_at = self.started_at + (math.inf if timeout_seconds is None else timeout_seconds)
        try:
            for delivery in self.deliveries.values():
                delivery.start()
            while self._open:
                next_look_at = self._cancel_stragglers(timeout_at)
                self._changed.clear()
                if self._open:
                    wait_seconds = min(next_look_at - time.monotonic(), 3600.0)
                    with contextlib.suppress(TimeoutError):
                        async with asyncio.timeout(wait_seconds):
                            await self._changed.wait()
        finally:
            for id in list(self._open):
                self.deliveries[id].cancel("the run was interrupted")
        self.ended_at = time.monotonic()
        answered = self.answered
        if sum(len(delivery.reply) for delivery in answered) < _SMALL_BYTES:
            faults = _faults(answered)
        else:
            faults = await asyncio.to_thread(_faults, answered)
        for id, reason in faults.items():
            self.deliveries[id].drop(reason)

    @property
    def answered(self) -> list[Delivery]:
        return [d for d in self.deliveries.values() if d.is_over and d.failure is None]

    def on_progress(self, delivery: Delivery, step: str, now: float) -> None:
        pass

    def on_end(self, delivery: Delivery) -> None:
        self._open.discard(delivery.id)
        self._answered += delivery.failure is None
        can_do_without_the_rest = self._answered >= self._needed
        is_hopeless = self._answered + len(self._open) < self._needed
        if self._quorum_at is None and (can_do_without_the_rest or is_hopeless):
            self._quorum_at = time.monotonic()
            self._changed.set()
        if not self._open:
            self._changed.set()

    def _due_at(self, delivery: Delivery, quorum_at: float) -> float:
        """When a device's reply is expected, at the latest."""
        return quorum_at

    def _patience_seconds(self, delivery: Delivery, quorum_at: float) -> float:
        return max(2 * (quorum_at - self.started_at), UNPLANNED_PATIENCE_SECONDS)

    def _cancel_stragglers(self, timeout_at: float) -> float:
        """Return when to look again."""
        now, next_look_at = time.monotonic(), timeout_at
        for delivery in [self.deliveries[id] for id in self._open]:
            cut_off_at = timeout_at
            if (quorum_at := self._quorum_at) is not None:
                patience = self._chosen_patience_seconds
                if patience is None:
                    patience = self._patience_seconds(delivery, quorum_at)
                due_at = self._due_at(delivery, quorum_at) + self.transport_lag_seconds
                cut_off_at = min(cut_off_at, due_at + patience)
            if now >= cut_off_at:
                delivery.member.is_straggling = True
                delivery.cancel("it was too slow, and was cancelled")
            else:
                next_look_at = min(next_look_at, cut_off_at)
        return next_look_at


def _faults(answered: list[Delivery]) -> dict[str, str]:
    faults, replies, sent = {}, {}, {}
    by_payload: dict[int, Summary] = {}
    for delivery in answered:
        try:
            delivery.summary = summarise(delivery.reply)
        except ValueError as error:
            faults[delivery.id] = str(error)
            continue
        # Other messages are the app's own, and their replies may rightly differ.
        if delivery.task.envelope.message_type.partition(".")[0] in ("train", "evaluate"):
            if id(delivery.sent) not in by_payload:
                by_payload[id(delivery.sent)] = summarise(delivery.sent, is_update=False)
            replies[delivery.id], sent[delivery.id] = (
                delivery.summary,
                by_payload[id(delivery.sent)],
            )
    return faults | misfits(replies, sent)
