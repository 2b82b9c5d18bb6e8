"""Count the payload bytes that cross the devices' links, over all tries of each task.

A byte counts each time that it arrives. What was lost on the way at a cut does not count.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias

Way: TypeAlias = Literal["upload", "download"]


class Crossing(NamedTuple):
    """One way of one try."""

    moved_bytes: int = 0
    # How far the receiver has got. That is more than was moved if it kept an earlier try's bytes.
    reached_bytes: int = 0
    # The payload's size without compression, over its size as it travels.
    plain_ratio: float = 1.0


class Traffic:
    def __init__(self) -> None:
        self._uncommitted: Counter[str] = Counter()
        # By device and way: its latest task's sequence number, and the bytes counted for that.
        self._counted: dict[tuple[str, Way], tuple[int, int]] = {}

    def add(self, device_id: str, sequence: int, crossings: Mapping[Way, Crossing]) -> None:
        for way, (moved_bytes, reached_bytes, plain_ratio) in crossings.items():
            its_sequence, counted = self._counted.get((device_id, way), (0, 0))
            counted *= its_sequence == sequence
            # What crossed before the orchestrator restarted shows only in where a try began.
            more = max(moved_bytes, reached_bytes - counted)
            self._counted[device_id, way] = sequence, counted + more
            self._uncommitted[f"{way}_bytes"] += more
            self._uncommitted[f"plain_{way}_bytes"] += round(more * plain_ratio)

    def take(self) -> Counter[str]:
        """The bytes since the last call, by `ExchangeRow`'s names."""
        taken, self._uncommitted = self._uncommitted, Counter()
        return taken
