"""The `Grid` wrapper: models pass through the SuperLink, and outlines through the orchestrator."""

from collections.abc import Iterable

from flwr.app import Error, Message, RecordDict
from flwr.serverapp import Grid

from fedjoule import InputError, Scenario
from fedjoule_compat._flower import keeping_identity, seal
from fedjoule_flower._node_directory import NodeDirectory
from fedjoule_flower._without_data import outline
from fedjoule_flower._superlink_relay import SuperLinkRelay
from fedjoule_proto._wire import FailureCode
from fedjoule_runner._training import OrchestratedGrid, RunSession


class SuperLinkGrid(OrchestratedGrid):
    """The app sees the SuperLink's ids for nodes, and replies in the orchestrator's order."""

    def __init__(
        self,
        inner: Grid,
        session: RunSession,
        scenario: Scenario,
        roster: NodeDirectory,
        courier: SuperLinkRelay,
    ) -> None:
        with keeping_identity():
            super().__init__(session, scenario)
        self.set_run(inner.run)
        self._roster, self._courier = roster, courier
        # The orchestrator's id for each node that the app has been told of.
        self._our_ids: dict[int, int] = {}

    def get_node_ids(self) -> Iterable[int]:
        listed, present = super().get_node_ids(), self._roster.nodes
        our_ids = {present[node]: node for node in listed if node in present}
        self._our_ids |= our_ids
        return list(our_ids)

    def _list_nodes(self) -> int:
        super()._list_nodes()
        listing, present = self._listing, self._roster.nodes
        listing.node_ids[:] = [node for node in listing.node_ids if node in present]
        listing.connected = min(listing.connected, len(present))
        return len(listing.node_ids)

    def _exchange(self, messages: list[Message], timeout_seconds: float | None) -> list[Message]:
        outlines: dict[int, RecordDict] = {}
        by_node, stand_ins = {}, []
        for message in messages:
            metadata, content = message.metadata, message.content
            if (node := self._our_ids.get(metadata.dst_node_id)) is None:
                raise InputError(
                    f"the ServerApp sent a message to node {metadata.dst_node_id}, which is not "
                    "one of grid.get_node_ids()."
                )
            if id(content) not in outlines:
                outlines[id(content)] = outline(content, is_update=False)
            by_node[node] = message
            stand_ins.append(Message(outlines[id(content)], node, metadata.message_type))
        self._courier.hold(by_node)
        verdicts = super()._exchange(stand_ins, timeout_seconds)
        contents, replies = self._courier.take_replies(), []
        for verdict in verdicts:
            node = verdict.metadata.src_node_id
            seal(by_node[node], verdict.metadata.reply_to_message_id)
            if verdict.has_error() or node not in contents:
                lost = Error(FailureCode.NO_REPLY, "its reply was lost")
                error = verdict.error if verdict.has_error() else lost
                replies.append(Message(error, reply_to=by_node[node]))
            else:
                replies.append(Message(contents[node], reply_to=by_node[node]))
        return replies
