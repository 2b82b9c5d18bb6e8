"""Drive a `RoundMachine` on the event loop: deliveries give its events, and take its actions."""

import asyncio
import math
import time
from collections.abc import Mapping

from fedjoule._rounds import RoundMachine, Uploads, events
from fedjoule_orchestrator._rounds.checks import check_early, drop_unusable
from fedjoule_orchestrator._rounds.delivery import Delivery

# Checking less than this on the event loop is quicker than handing it to a thread.
_SMALL_BYTES = 2**20


async def play_attempt(
    machine: RoundMachine,
    deliveries: Mapping[str, Delivery],
    uploads: Uploads,
    quorum: int = 0,
    *,
    is_averaged: bool,
) -> events.Verdict:
    """Send the tasks, follow them until all have ended, and check the replies.

    Raises `OSError` if a reply cannot be stored.
    """
    driver = _Driver(machine, deliveries)

    def report(event: events.Event) -> None:
        driver.feed(event)
        if is_averaged and isinstance(event, events.Answered):
            check_early(deliveries[event.id])

    try:
        driver.act(machine.start(list(deliveries), uploads, time.monotonic(), quorum))
        for delivery in deliveries.values():
            delivery.start(report)
        answered = [deliveries[id] for id in await driver.answered_ids]
    finally:
        driver.stop()
        uploads.stop()
    for delivery in deliveries.values():
        if delivery.storage_error:
            raise delivery.storage_error
    is_coded = any(delivery.task.compression for delivery in answered)
    if not is_coded and sum(len(d.reply) for d in answered if not d.summary) < _SMALL_BYTES:
        faults = drop_unusable(answered, is_averaged=is_averaged)
    else:
        faults = await asyncio.to_thread(drop_unusable, answered, is_averaged=is_averaged)
    (verdict,) = machine.handle(events.Checked(faults), time.monotonic())
    assert isinstance(verdict, events.Verdict)
    return verdict


class _Driver:
    def __init__(self, machine: RoundMachine, deliveries: Mapping[str, Delivery]) -> None:
        self._machine, self._deliveries = machine, deliveries
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self.answered_ids: asyncio.Future[list[str]] = self._loop.create_future()

    def feed(self, event: events.Event) -> None:
        if not self.answered_ids.done():
            self.act(self._machine.handle(event, time.monotonic()))

    def act(self, actions: list[events.Action]) -> None:
        for action in actions:
            match action:
                case events.SendGrant():
                    self._deliveries[action.id].give_grant(action)
                case events.CancelTask(id, reason):
                    self._deliveries[id].cancel(reason)
                case events.ResendTask(id):
                    self._deliveries[id].resend()
                case events.CheckReplies(ids):
                    self.answered_ids.set_result(ids)
        self._wake_at(self._machine.wake_at)

    def stop(self) -> None:
        self.answered_ids.cancel()
        self._wake_at(math.inf)
        for delivery in self._deliveries.values():
            delivery.stop()

    def _wake_at(self, at: float) -> None:
        if self._timer and self._timer.when() != at:
            self._timer.cancel()
            self._timer = None
        if self._timer is None and at < math.inf:
            self._timer = self._loop.call_at(at, self._tick)

    def _tick(self) -> None:
        self._timer = None
        self.feed(events.Tick())
