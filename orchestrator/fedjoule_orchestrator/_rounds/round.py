"""A training round: an exchange in which each upload waits for its grant."""

import asyncio
import math
import time

from fedjoule._control import NOTICE_SECONDS, RoundPlan, UploadRequest, grant_scheduler
from fedjoule_orchestrator._devices.registry import Registry
from fedjoule_orchestrator._devices.reports import is_possible_gain
from fedjoule_orchestrator._rounds.delivery import Delivery
from fedjoule_orchestrator._rounds.exchange import UNPLANNED_PATIENCE_SECONDS, Exchange

_LEAST_PATIENCE_SECONDS = 5.0
_PATIENCE_IN_ROUNDS = 2.0
# A device that was cancelled last time does not get to hold up every round as long.
_STRAGGLER_SHARE = 0.125
# The channel is held for at most this many planned rounds, whatever a device asks for or takes.
_LONGEST_SLOT_IN_ROUNDS = 10.0


class TrainingRound(Exchange):
    def __init__(
        self, round_plan: RoundPlan, registry: Registry, needed: int, patience_seconds: float | None
    ) -> None:
        super().__init__(needed, patience_seconds)
        self.round_plan = round_plan
        # The round's clock starts when all models have arrived, or when a device is ready first.
        self.zero_at = self.started_at
        self._assignments = {a.device.id: a for a in round_plan.assignments}
        self._undelivered = set(self._assignments)
        self._is_ticking = False
        self._registry = registry
        self._scheduler = grant_scheduler(round_plan)
        self._timer: asyncio.TimerHandle | None = None
        self._longest_slot_seconds = max(
            _LONGEST_SLOT_IN_ROUNDS * round_plan.plan.round_seconds, _LEAST_PATIENCE_SECONDS
        )

    async def run(self, timeout_seconds: float | None) -> None:
        await super().run(timeout_seconds)
        # A SuperLink delivers seconds apart. That is a cost of setting up, and not an overrun.
        relayed = [d.delivered_at or 0.0 for d in self.answered if d.task.through_superlink]
        self.zero_at = max([self.zero_at, *relayed])

    def on_progress(self, delivery: Delivery, step: str, now: float) -> None:
        if step == "delivered":
            self._undelivered.discard(delivery.id)
            if not self._is_ticking:
                self.zero_at, self._is_ticking = now, not self._undelivered
        elif step == "ready":
            self._is_ticking = True
            if request := self._checked_request(delivery):
                self._scheduler.ready(delivery.id, request, now - self.zero_at)
                self._send_grants()
        elif step == "chunk":
            self._follow_upload(delivery, now)

    def on_end(self, delivery: Delivery) -> None:
        self._undelivered.discard(delivery.id)
        self._scheduler.dropped(delivery.id, time.monotonic() - self.zero_at)
        super().on_end(delivery)
        self._send_grants()

    def _checked_request(self, delivery: Delivery) -> UploadRequest | None:
        asked, assignment = delivery.request, self._assignments[delivery.id]
        assert asked is not None
        self._registry.note_gain(delivery.member.connection, asked.gain)
        if not 0 < asked.update_bits <= 8 * delivery.most_bytes:
            delivery.drop(
                f"it has {asked.update_bits / 8:,.0f} bytes, of {delivery.most_bytes:,} allowed"
            )
            return None
        is_sound = (
            is_possible_gain(asked.gain)
            and 0 < asked.power_watts <= assignment.device.max_power_watts * (1 + 1e-6)
            and 0 < asked.rate_bps < math.inf
        )
        if not is_sound:
            asked.gain, asked.power_watts = assignment.device.gain, assignment.power_watts
            asked.rate_bps = assignment.rate_bps
        least_bps = min(assignment.rate_bps, asked.update_bits / self._longest_slot_seconds)
        rate_bps = max(asked.rate_bps, least_bps)
        return UploadRequest(asked.update_bits, asked.gain, asked.power_watts, rate_bps)

    def _follow_upload(self, delivery: Delivery, now: float) -> None:
        """Keep the next grant back while this upload overruns its own."""
        grant, start_at = delivery.grant, delivery.upload_started_at
        if grant is None or start_at is None or not 0 < (share := delivery.uploaded_share) < 1:
            return
        granted_seconds = 8 * delivery.reply_bytes / grant.rate_bps
        behind_seconds = now - start_at - share * granted_seconds
        if behind_seconds > NOTICE_SECONDS:
            # One late chunk says little about the rest, until a good part has come.
            seconds = granted_seconds + behind_seconds / (share if share > 0.25 else 1.0)
            end_at = start_at + min(seconds, granted_seconds + self._longest_slot_seconds)
            self._scheduler.delayed(delivery.id, end_at - self.zero_at)

    def _send_grants(self) -> None:
        if self._timer:
            self._timer.cancel()
        for id, start_seconds, watts, bps in self._scheduler.due(time.monotonic() - self.zero_at):
            self.deliveries[id].give_grant(self.zero_at + start_seconds, watts, bps)
        if (due_seconds := self._scheduler.next_due_seconds) is not None:
            loop = asyncio.get_running_loop()
            wait_seconds = self.zero_at + due_seconds - time.monotonic()
            self._timer = loop.call_later(wait_seconds, self._send_grants)

    def _due_at(self, delivery: Delivery, quorum_at: float) -> float:
        due_at = max(quorum_at, self.zero_at + self.round_plan.plan.round_seconds)
        asked, grant = delivery.request, delivery.grant
        if asked and grant and delivery.granted_start_at:
            return max(due_at, delivery.granted_start_at + asked.update_bits / grant.rate_bps)
        # A device that waits for the channel is not the one that is late.
        return max(due_at, time.monotonic()) if asked else due_at

    def _patience_seconds(self, delivery: Delivery, quorum_at: float) -> float:
        member = delivery.member
        round_seconds = max(self.round_plan.plan.round_seconds, quorum_at - self.started_at)
        seconds = max(_PATIENCE_IN_ROUNDS * round_seconds, _LEAST_PATIENCE_SECONDS)
        if member.is_straggling:
            return _STRAGGLER_SHARE * seconds
        if member.last_compute_seconds is None:
            return seconds + UNPLANNED_PATIENCE_SECONDS
        return max(seconds, 2 * member.last_compute_seconds)
