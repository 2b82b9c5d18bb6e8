"""Models pass through the SuperLink, and only their shapes through the orchestrator."""

from collections.abc import Iterable

from flwr.app import Error, Message, RecordDict
from flwr.serverapp import Grid

from fedjoule import InputError, Scenario
from fedjoule_compat._flower import seal
from fedjoule_flower._superlink_relay import SuperLinkRelay
from fedjoule_flower._without_data import without_data
from fedjoule_proto._wire import FailureCode
from fedjoule_runner._training import OrchestratedGrid, Session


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

    def _exchange(self, messages: list[Message], timeout_seconds: float | None) -> list[Message]:
        stripped: dict[int, RecordDict] = {}
        by_node, stand_ins = {}, []
        for message in messages:
            metadata, content = message.metadata, message.content
            if (node := self._our_ids.get(metadata.dst_node_id)) is None:
                raise InputError(
                    f"the ServerApp sent a message to node {metadata.dst_node_id}, which is not "
                    "one of grid.get_node_ids()."
                )
            if id(content) not in stripped:
                stripped[id(content)] = without_data(content, is_update=False)
            by_node[node] = message
            stand_ins.append(Message(stripped[id(content)], node, metadata.message_type))
        self._relay.hold(by_node)
        checked_replies = super()._exchange(stand_ins, timeout_seconds)
        contents, replies = self._relay.take_replies(), []
        for checked_reply in checked_replies:
            node = checked_reply.metadata.src_node_id
            seal(by_node[node], checked_reply.metadata.reply_to_message_id)
            if checked_reply.has_error() or node not in contents:
                lost = Error(FailureCode.NO_REPLY, "its reply was lost")
                error = checked_reply.error if checked_reply.has_error() else lost
                replies.append(Message(error, reply_to=by_node[node]))
            else:
                replies.append(Message(contents[node], reply_to=by_node[node]))
        return replies
