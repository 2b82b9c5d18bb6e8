"""Flower's loop holds a round's replies until the next round's have come, which doubles memory."""

import sys
from types import FrameType

from flwr.app import Message
from flwr.serverapp.strategy import Strategy

# Flower's variable, ours, and the argument of the count itself.
_HOLDERS = 3


class SpentReplies:
    """Empties the list that Flower's own `start` has finished with, unless the app has kept it."""

    def __init__(self) -> None:
        self._replies: list[Message] = []

    def release(self) -> None:
        if sys.getrefcount(self._replies) <= _HOLDERS:
            self._replies.clear()
        self._replies = []

    def watch(self, replies: list[Message], caller: FrameType) -> None:
        place = caller.f_globals.get("__name__"), caller.f_code.co_name
        if place == (Strategy.__module__, "start"):
            self._replies = replies
