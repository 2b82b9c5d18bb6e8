"""One agent's stream: what goes out to it, and what is known of it."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator
from typing import Any, Protocol

from fedjoule_orchestrator._settings import HEARTBEATS_PER_LEASE, USUAL_LEASE_SECONDS
from fedjoule_proto._wire import Sender, SendWindow, stable_id, take_batch
from fedjoule_proto.v1 import agent_pb2 as pb

# Long enough to hold a message that met no queue, and short enough that clocks drift little.
_CLOCK_WINDOW_SECONDS = 20.0


class Recipient(Protocol):
    """Takes what an agent sends about its current task."""

    @property
    def expects_gain(self) -> bool: ...

    def receive(self, message: pb.FromAgent, now: float) -> None: ...

    def lose(self, reason: str) -> None: ...


class Connection:
    def __init__(
        self, registration: pb.Register, lease_seconds: float = USUAL_LEASE_SECONDS
    ) -> None:
        self.registration, self.lease_seconds = registration, lease_seconds
        self.id = registration.device_id
        self.node_id = stable_id(self.id)
        self.gain: float | None = None
        self.link = registration.link
        self.battery_fraction: float | None = None
        # What it draws now. None if its meter has no recent reading.
        self.power_watts: float | None = None
        self.heard_at = self.sent_at = time.monotonic()
        self.received_report = 0
        # Before its first heartbeat an agent repeats the reports that it has not heard confirmed.
        self.is_catching_up = True
        # The latest energy report that is in the ledger, and the latest of which the agent knows.
        self.recorded_report = self._confirmed_report = 0
        self.received_standby: pb.StandbyId | None = None
        self.recorded_standby: pb.StandbyId | None = None
        # The model that it is known to hold, for the codec.
        self.held_model = 0
        self.recipient: Recipient | None = None
        self.closed = asyncio.Event()
        self.has_told_app = asyncio.Event()
        self._orders: deque[pb.ToAgent] = deque()
        # None for an agent that does not confirm chunks.
        self.window: SendWindow | None = None
        self._model: Sender | None = None
        self._has_news = asyncio.Event()
        # The least difference between the two clocks, in this window and in the one before.
        self._offsets = [float("inf"), float("inf")]
        self._window_ends_at = 0.0

    @property
    def heartbeat_seconds(self) -> float:
        return self.lease_seconds / HEARTBEATS_PER_LEASE

    def hear(self, clock_seconds: float, now: float) -> None:
        self.heard_at = now
        if now > self._window_ends_at:
            self._offsets = [float("inf"), self._offsets[0]]
            self._window_ends_at = now + _CLOCK_WINDOW_SECONDS
        if (offset := now - clock_seconds) < self._offsets[0]:
            self._offsets[0] = offset

    def agent_clock(self, our_clock_seconds: float) -> float:
        """When the agent must send, on its own clock, for a message to arrive at this time."""
        return our_clock_seconds - min(self._offsets)

    def send(self, **body: Any) -> None:
        """Goes ahead of any model that is being sent."""
        self._orders.append(pb.ToAgent(**body))
        self._has_news.set()
        self.sent_at = time.monotonic()
        if self.recorded_report > self._confirmed_report:
            self.renew_lease()

    def renew_lease(self) -> None:
        """Any message is a sign of life. This one also confirms energy reports."""
        self._confirmed_report = self.recorded_report
        standby, self.recorded_standby = self.recorded_standby, None
        self.send(lease=pb.Lease(recorded_report=self.recorded_report, recorded_standby=standby))

    def lengthen_lease(self, seconds: float) -> None:
        """It is never shortened, since the agent might be judged before it has heard of that."""
        if seconds > self.lease_seconds and self.registration.takes_longer_lease:
            self.lease_seconds = seconds
            lease = pb.Lease(lease_seconds=seconds, heartbeat_seconds=self.heartbeat_seconds)
            self.send(lease=lease)

    def confirm_upload(self, task_id: str, arrived_bytes: int) -> None:
        """It replaces one that still waits, so none pile up for an agent that does not read."""
        if self._orders and self._orders[-1].HasField("progress"):
            self._orders.pop()
        self.send(progress=pb.Progress(task_id=task_id, bytes=arrived_bytes))

    def send_app_part(self, part: pb.AppPart) -> None:
        """An agent asks for one at a time, so none pile up for one that asks and does not read."""
        self._orders = deque(order for order in self._orders if not order.HasField("app_part"))
        self.send(app_part=part)

    def send_model(self, model: Sender) -> None:
        """Call it again when more of the model has been confirmed."""
        self._model = model
        self._has_news.set()
        # A small model can then leave in one batch with its task.
        if self._orders and (chunk := model.next_chunk(pb.ToAgent)):
            self._orders.append(chunk)

    def cancel_task(self, task_id: str) -> None:
        self._model = None
        self.send(cancel=pb.Cancel(task_id=task_id))

    async def outgoing(self) -> AsyncIterator[pb.ToAgent]:
        while True:
            if self._orders:
                yield take_batch(self._orders)
            elif self._model and (chunk := self._model.next_chunk(pb.ToAgent)):
                yield chunk
            else:
                self._model = None
                self._has_news.clear()
                await self._has_news.wait()

    def close(self, reason: str) -> None:
        self.closed.set()
        self._model = None
        if self.recipient:
            self.recipient.lose(reason)
