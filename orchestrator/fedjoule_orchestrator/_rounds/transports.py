"""The two ways for models to travel: on the agents' own streams, or through a Flower SuperLink."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence

from fedjoule._control import Assignment
from fedjoule._text import sanitize_text
from fedjoule_orchestrator._devices.connection import Connection
from fedjoule_orchestrator._ledger.spool import ReplySpool
from fedjoule_orchestrator._rounds.delivery import Delivery
from fedjoule_proto._codec import ServerCodec
from fedjoule_proto._wire import FailureCode, Payload, stable_id
from fedjoule_proto.v1.agent_pb2 import Outcome, Task, Upload
from fedjoule_proto.v1.operator_pb2 import Arrival, Coding, Dispatch, RunEvent

# A reply may be this many times the larger of its message and the scenario's update.
_REPLY_GROWTH = 16
_LEAST_REPLY_LIMIT_BYTES = 64 * 2**20
# One device may lag the others by this many of a SuperLink's round trips.
_LAG_IN_ROUND_TRIPS = 2.0
# So that sums fit in the ledger.
_MOST_COUNTED_BYTES = 2**40


class Transport(ABC):
    # How much later than others a device may be through no fault of its own.
    lag_seconds = 0.0
    # The rounded model that devices hold, where the orchestrator is the one that codes.
    shared_model = b""

    @abstractmethod
    def delivery(
        self, connection: Connection, task: Task, payload: Payload, assignment: Assignment | None
    ) -> Delivery: ...

    @abstractmethod
    def compress(
        self,
        sequence: int | None,
        payloads: Sequence[Payload],
        able: Sequence[Delivery],
        coding: Coding,
    ) -> None:
        """Have the deliveries that are `able` send coded messages. It may block."""

    def dispatch(self, deliveries: Mapping[str, Delivery]) -> None:
        """These deliveries are about to start."""
        return

    def note_arrivals(self, arrivals: Iterable[Arrival]) -> None:
        """The run's caller has received these replies."""
        return


class StreamTransport(Transport):
    def __init__(self, update_bytes: int, most_bytes: int, spool: ReplySpool) -> None:
        self._update_bytes, self._most_bytes, self._spool = update_bytes, most_bytes, spool
        self._codec: ServerCodec | None = None

    def delivery(
        self, connection: Connection, task: Task, payload: Payload, assignment: Assignment | None
    ) -> Delivery:
        limit = max(_REPLY_GROWTH * max(len(payload), self._update_bytes), _LEAST_REPLY_LIMIT_BYTES)
        limit = min(limit, self._most_bytes)
        return Delivery(connection, task, payload, assignment, limit, self._spool)

    def compress(
        self,
        sequence: int | None,
        payloads: Sequence[Payload],
        able: Sequence[Delivery],
        coding: Coding,
    ) -> None:
        self._codec = codec = self._codec or ServerCodec(coding.compression, self.shared_model)
        codec.compression = coding.compression
        broadcast = codec.broadcast(
            [*map(bytes, payloads)],
            sequence,
            may_round=coding.may_round,
            is_evaluation=coding.is_evaluation,
        )
        self.shared_model = codec.model
        indices = {id(payload): index for index, payload in enumerate(payloads)}
        for delivery in able:
            delivery.compress(broadcast, indices[id(delivery.sent)])


class SuperLinkTransport(Transport):
    def __init__(
        self,
        round_trip_seconds: float,
        most_bytes: int,
        spool: ReplySpool,
        tell_caller: Callable[[RunEvent], None],
    ) -> None:
        self.lag_seconds = _LAG_IN_ROUND_TRIPS * round_trip_seconds
        self._most_bytes, self._spool, self._tell_caller = most_bytes, spool, tell_caller
        self._by_node: dict[int, Delivery] = {}
        self._coding: Coding | None = None

    def delivery(
        self, connection: Connection, task: Task, payload: Payload, assignment: Assignment | None
    ) -> Delivery:
        return _RelayedDelivery(
            connection, task, payload, assignment, self._most_bytes, self._spool
        )

    def compress(
        self,
        sequence: int | None,
        payloads: Sequence[Payload],
        able: Sequence[Delivery],
        coding: Coding,
    ) -> None:
        """The run's caller has the messages, so it codes them."""
        coding.held_models.update({d.connection.node_id: d.connection.held_model for d in able})
        self._coding = coding

    def dispatch(self, deliveries: Mapping[str, Delivery]) -> None:
        coding, self._coding = self._coding, None
        self._by_node |= {stable_id(id): delivery for id, delivery in deliveries.items()}
        if tasks := {stable_id(id): delivery.task.task_id for id, delivery in deliveries.items()}:
            self._tell_caller(RunEvent(dispatch=Dispatch(task_ids=tasks, coding=coding)))

    def note_arrivals(self, arrivals: Iterable[Arrival]) -> None:
        for arrival in arrivals:
            if isinstance(delivery := self._by_node.get(arrival.node_id), _RelayedDelivery):
                delivery.arrive(arrival)


class _RelayedDelivery(Delivery):
    """Over once the agent has ended its task, and the run's caller has the reply.

    `sent` and `reply` are outlines. The upload's start is when the agent let the reply go.
    """

    # A SuperNode sends when it gets round to it, so the link's own speed cannot be seen.
    is_timed = False
    _has_outcome = _has_arrived = False

    @property
    def setup_ended_at(self) -> float:
        """A SuperLink delivers seconds apart. That is a cost of setting up, and not an overrun."""
        return 0.0 if self.failure else self.delivered_at or 0.0

    def download_seconds(self, rate_bps: float) -> float:
        """The model's size is not known here, so the plan's figure stands in."""
        return self.assignment.download_seconds if self.assignment else 0.0

    def arrive(self, arrival: Arrival) -> None:
        if self.is_over or arrival.task_id != self.task.task_id:
            return
        self.download_bytes = min(arrival.download_bytes, _MOST_COUNTED_BYTES)
        self.plain_download_bytes = min(arrival.plain_download_bytes, _MOST_COUNTED_BYTES)
        self.plain_reply_bytes = min(arrival.plain_reply_bytes, _MOST_COUNTED_BYTES)
        self.fallback = sanitize_text(arrival.fallback)
        if arrival.HasField("failure"):
            self.cancel(sanitize_text(arrival.failure.reason), arrival.failure.code)
        elif arrival.HasField("fault"):
            self.drop(sanitize_text(arrival.fault))
        else:
            self.reply, self._has_arrived = arrival.outline, True
            self._end_if_whole()

    def decode(self) -> None:
        """The run's caller has done that."""

    def _send_task(self) -> None:
        self.task.through_superlink, self.task.payload_bytes = True, 0
        self.connection.send(task=self.task)

    def _receive_reply(self, header: Upload) -> None:
        """No bytes follow."""

    def _conclude(self, outcome: Outcome) -> None:
        if outcome.HasField("failure"):
            super()._conclude(outcome)
        elif self.upload_started_at is None:
            self.cancel("its agent skipped the upload", FailureCode.REFUSED)
        else:
            self.outcome, self._has_outcome = outcome, True
            self._end_if_whole()

    def _end_if_whole(self) -> None:
        if self._has_outcome and self._has_arrived:
            self._end(None)
