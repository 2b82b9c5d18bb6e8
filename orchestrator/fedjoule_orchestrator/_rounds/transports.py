"""A task whose message and reply travel through a Flower SuperLink."""

from fedjoule._text import sanitize_text
from fedjoule_orchestrator._rounds.delivery import Delivery
from fedjoule_proto._wire import FailureCode
from fedjoule_proto.v1.agent_pb2 import Outcome
from fedjoule_proto.v1.operator_pb2 import Arrival


class RelayedDelivery(Delivery):
    """Over once the agent has ended its task, and the run's caller has the reply.

    `sent` and `reply` are outlines. The upload's start is when the agent let the reply go.
    """

    _has_outcome = _has_arrived = False

    def arrive(self, arrival: Arrival) -> None:
        if self.is_over or arrival.task_id != self.task.task_id:
            return
        if arrival.HasField("failure"):
            self.cancel(sanitize_text(arrival.failure.reason), arrival.failure.code)
        elif arrival.HasField("fault"):
            self.drop(sanitize_text(arrival.fault))
        else:
            self.reply, self._has_arrived = arrival.outline, True
            self._end_if_whole()

    def _send_task(self) -> None:
        self.task.payload_bytes = 0
        self.member.connection.send(task=self.task)

    def _conclude(self, outcome: Outcome) -> None:
        if outcome.HasField("failure"):
            super()._conclude(outcome)
        elif self._upload is None:
            self.cancel("its agent skipped the upload", FailureCode.REFUSED)
        else:
            self.outcome, self._has_outcome = outcome, True
            self._end_if_whole()

    def _end_if_whole(self) -> None:
        if self._has_outcome and self._has_arrived:
            self._end(None)
