"""What a `Grid` of ours needs of a run, wherever its devices are."""

from collections.abc import Sequence
from typing import Protocol

from fedjoule_proto._wire import Reply
from fedjoule_proto.v1 import operator_pb2 as pb


class Session(Protocol):
    """The calls are those of `OperatorService`, which says what their fields mean."""

    started: pb.Started

    def list_nodes(self, sequence: int, call: int) -> pb.ListNodesResponse: ...

    def exchange(
        self, header: pb.ExchangeHeader, payloads: Sequence[bytes], *, is_training: bool
    ) -> list[Reply]: ...

    def record_evaluation(self, round: int, accuracy: float | None, loss: float | None) -> None: ...
