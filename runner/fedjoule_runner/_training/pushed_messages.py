"""The messages of `push_messages`, from the push until the app pulls their replies."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from flwr.app import Message


class _Sent(NamedTuple):
    message: Message
    sequence: int


class PushedMessages:
    """As on a SuperNode, a device answers one message at a time, in the order of pushing."""

    def __init__(self) -> None:
        self.held: list[Message] = []
        # By node: sent, and not yet answered.
        self.under_way: dict[int, _Sent] = {}
        # By the id of the message that each answers.
        self.replies: dict[str, Message] = {}
        # The ids that the app has pulled for in vain.
        self.asked_for: set[str] = set()

    @property
    def unanswered(self) -> list[Message]:
        return [*(sent.message for sent in self.under_way.values()), *self.held]

    def release(self, sequence: int) -> list[Message]:
        """The held messages whose devices are free. They count as under way."""
        released, held, self.held = [], self.held, []
        for message in held:
            if (node := message.metadata.dst_node_id) in self.under_way:
                self.held.append(message)
            else:
                self.under_way[node] = _Sent(message, sequence)
                released.append(message)
        return released

    def keep(self, replies: Iterable[Message]) -> None:
        for reply in replies:
            self.under_way.pop(reply.metadata.src_node_id, None)
            self.replies[reply.metadata.reply_to_message_id] = reply

    def take(self, ids: Collection[str]) -> list[Message]:
        """In the order of arrival: the ids may be a set, whose order a replay would not repeat."""
        wanted = set(ids)
        taken = [self.replies.pop(id) for id in list(self.replies) if id in wanted]
        self.asked_for.update(ids)
        self.asked_for.intersection_update(m.metadata.message_id for m in self.unanswered)
        return taken
