"""How fast one caller may go, so that it cannot take the orchestrator from the others."""

import time

from fedjoule_proto._wire import CHUNK_BYTES
from fedjoule_proto.v1.agent_pb2 import FromAgent

# A round takes about ten messages, and a paced upload forty a second.
MESSAGES_PER_SECOND = 2000
MOST_DEVICE_MESSAGE_BYTES = 2 * CHUNK_BYTES
# Fields are checked one by one, so a long message counts as many.
_BYTES_PER_MESSAGE = 256
# It takes disk as well as time.
_ENERGY_REPORT_COST = 4


class TokenBucket:
    """A token bucket."""

    def __init__(self, per_second: float, burst: float) -> None:
        self._per_second, self._burst = per_second, burst
        self._left, self._counted_at = burst, time.monotonic()

    def spend(self, amount: float = 1.0) -> float:
        """Return the seconds until this is paid for, which are 0 within the allowance."""
        self._left = self._refilled() - amount
        return max(-self._left / self._per_second, 0.0)

    def has_room(self) -> bool:
        return self._refilled() >= 1

    def _refilled(self) -> float:
        now = time.monotonic()
        self._left = min(self._left + (now - self._counted_at) * self._per_second, self._burst)
        self._counted_at = now
        return self._left


def cost_of(message: FromAgent, *, has_task: bool, size_bytes: int | None = None) -> int:
    """As how many messages this one counts. Give its size if known, as finding that copies it."""
    size_bytes = size_bytes or message.ByteSize()
    if (step := message.WhichOneof("body")) == "chunk":
        # An upload in full chunks is as fast as its link, and the size of an update bounds it.
        return 0 if has_task and size_bytes >= CHUNK_BYTES else 1
    least = _ENERGY_REPORT_COST if step in ("energy", "standby") else 1
    return least + size_bytes // _BYTES_PER_MESSAGE
