"""Models pass through the SuperLink, and only their shapes through the orchestrator."""

from collections.abc import Iterable

from flwr.app import Message, RecordDict
from flwr.serverapp import Grid

from fedjoule import InputError, Scenario
from fedjoule_flower._superlink_relay import SuperLinkRelay
from fedjoule_flower._without_data import without_data
from fedjoule_proto._wire import FailureCode
from fedjoule_proto.v1.common_pb2 import Failure
from fedjoule_proto.v1.operator_pb2 import ExchangeHeader
from fedjoule_runner._training import OrchestratedGrid, Session, trains


class SuperLinkGrid(OrchestratedGrid):
    """The app sees the SuperLink's ids for nodes, and replies in the orchestrator's order."""

    def __init__(
        self, inner: Grid, relay: SuperLinkRelay, session: Session, scenario: Scenario
    ) -> None:
        super().__init__(session, scenario, inner.run)
        self._directory, self._relay = relay.directory, relay
        # The orchestrator's id for each node that the app has been told of.
        self._our_ids: dict[int, int] = {}

    def get_node_ids(self) -> Iterable[int]:
        listed, present = super().get_node_ids(), self._directory.nodes
        our_ids = {present[node]: node for node in listed if node in present}
        self._our_ids |= our_ids
        return list(our_ids)

    def _list_nodes(self) -> int:
        super()._list_nodes()
        listing, present = self._listing, self._directory.nodes
        listing.node_ids[:] = [node for node in listing.node_ids if node in present]
        listing.connected = min(listing.connected, len(present))
        return len(listing.node_ids)

    def _our_node(self, node: int) -> int:
        if node not in self._our_ids:
            raise InputError(
                f"the ServerApp sent a message to node {node}, which is not one of "
                "grid.get_node_ids()."
            )
        return self._our_ids[node]

    def _carried(self, messages: list[Message], header: ExchangeHeader) -> list[RecordDict]:
        stripped: dict[int, RecordDict] = {}
        by_node = {self._our_node(m.metadata.dst_node_id): m for m in messages}
        self._relay.hold(by_node, are_checked=trains(messages[0]) and not header.is_unchecked)
        for message in messages:
            if id(message.content) not in stripped:
                stripped[id(message.content)] = without_data(
                    message.content, with_arrays=not header.is_unchecked
                )
        return [stripped[id(message.content)] for message in messages]

    def _body(self, our_node: int, body: bytes | Failure) -> RecordDict | Failure:
        content = self._relay.take_reply(our_node)
        if isinstance(body, Failure):
            return body
        lost = Failure(code=FailureCode.NO_REPLY, reason="its reply was lost")
        return lost if content is None else content
