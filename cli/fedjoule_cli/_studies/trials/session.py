"""Follow a trial's accuracy, and stop the app once it is enough."""

import math
from collections.abc import Callable, Sequence

from fedjoule import FedjouleError
from fedjoule_proto._wire import Reply
from fedjoule_proto.v1.operator_pb2 import ExchangeHeader
from fedjoule_runner._training import Session


class Enough(BaseException):
    """Not an Exception, so that the app's own handlers let it through."""


class TrialSession:
    """Wraps a session, and tells `report` of each round and each accuracy.

    Unless `devices` is 0, so many should deliver an update in each round.
    """

    def __init__(
        self, enough: float | None, devices: int, report: Callable[..., None], inner: Session
    ) -> None:
        self.started, self.list_nodes = inner.started, inner.list_nodes
        self._inner, self._enough, self._devices, self._report = inner, enough, devices, report
        self._rounds = 0
        self._accuracy = -math.inf

    def exchange(
        self, header: ExchangeHeader, payloads: Sequence[bytes], *, is_training: bool
    ) -> list[Reply]:
        if is_training:
            self._start_round(len(header.messages))
        replies = self._inner.exchange(header, payloads, is_training=is_training)
        for reply in replies:
            if is_training and self._devices and not isinstance(reply.body, bytes):
                raise FedjouleError(f"a device delivered no update: {reply.body.reason}")
        return replies

    def record_evaluation(self, round: int, accuracy: float | None, loss: float | None) -> None:
        self._inner.record_evaluation(round, accuracy, loss)
        if round and accuracy is not None and math.isfinite(accuracy):
            self._accuracy = accuracy
            self._report(round=round, accuracy=accuracy)

    def _start_round(self, devices: int) -> None:
        """Only now are all of the last round's evaluations in."""
        if self._enough is not None and self._accuracy >= self._enough:
            raise Enough
        self._rounds += 1
        self._report(round=self._rounds)
        if devices < self._devices:
            text = "the strategy leaves devices out of rounds, but the energy is that of all"
            self._report(round=self._rounds, warning=text)
