"""The way up: a device codes its reply, and the server applies it to the true model."""

import math
from collections.abc import Callable
from typing import NamedTuple

from fedjoule_proto._codec.differences import Difference, Remainder, Rounding, code_difference
from fedjoule_proto._codec.frames import is_frame, read_frame
from fedjoule_proto._codec.layout import Layout
from fedjoule_proto._codec.rules import (
    NOT_THE_MODEL,
    is_small_or_whole_typed,
    model_records,
    why_exact,
)

# Error feedback converges for any bound below 1, but ever more slowly.
UPLOAD_ERROR = 0.6
MOST_UPLOAD_ERROR = 0.98
# Room for a reply's metrics, beyond the size of the message that it answers.
_SPARE_BYTES = 64 * 1024


class Upload(NamedTuple):
    """A coded reply.

    Attributes:
        data: the bytes to send. They are the plain reply where coding gains nothing.
        remainder: what to pass with this device's next reply.
        fallback: why the reply was not rounded though that was asked for, if so.
    """

    data: bytes
    remainder: Remainder
    fallback: str | None = None


def encode_exact_reply(reply: bytes, received: bytes, *, received_is_exact: bool) -> bytes:
    """Code `reply` so that it arrives bit for bit.

    Args:
        reply: the app's reply.
        received: the message that it answers, as the device has it.
        received_is_exact: whether that is the server's own, and not a rounded one.
    """
    if len(reply) > _most_bytes(received):
        return reply
    base = Layout(received if received_is_exact else b"")
    frame = code_difference(Layout(reply), base, base_is_shared=True).frame
    return min(reply, frame, key=len)


def encode_rounded_reply(
    reply: bytes,
    received: bytes,
    remainder: Remainder,
    *,
    received_is_exact: bool,
    budget_bits: float | None = None,
) -> Upload:
    """Code `reply` as its rounded difference from `received`, unless that would break the app.

    Args:
        reply: the app's reply to a training message.
        received: that message, as the device has it.
        remainder: that of the device's last reply. It is not changed.
        received_is_exact: whether `received` is the server's own, and not a rounded one.
        budget_bits: the most to send. The error grows to meet it, up to `MOST_UPLOAD_ERROR`.
    """
    layout, base = Layout(reply), Layout(received)
    fallback = why_exact(base)
    records = (
        set() if fallback or len(reply) > _most_bytes(received) else model_records(layout, base)
    )
    if not records:
        data = encode_exact_reply(reply, received, received_is_exact=received_is_exact)
        # Nothing is lost where there was nothing to round.
        could_round = not all(map(is_small_or_whole_typed, [*layout.tensors, *base.tensors]))
        return Upload(data, remainder, fallback or (NOT_THE_MODEL if could_round else None))

    def code(error: float) -> Difference:
        rounding = Rounding(records, error, remainder=remainder, keeps_norm=error == UPLOAD_ERROR)
        return code_difference(layout, base, base_is_shared=received_is_exact, rounding=rounding)

    coded = _within(code, budget_bits or math.inf)
    if received_is_exact and len(reply) <= len(coded.frame):
        return Upload(reply, remainder)
    return Upload(coded.frame, coded.remainder)


def decode_reply(data: bytes, sent: bytes) -> bytes:
    """The reply as whole arrays. Plain bytes pass through.

    Args:
        data: what the device uploaded.
        sent: the message that it answers, as the strategy made it. The difference is applied to
            this true model, so that the rounding of downloads never gets into it.

    Raises:
        CodecError: if `data` is damaged, or would decode to more than `sent` and 64 KiB.
    """
    return read_frame(data, Layout(sent), _most_bytes(sent)) if is_frame(data) else data


def _within(code: Callable[[float], Difference], budget_bits: float) -> Difference:
    error, aim = UPLOAD_ERROR, 0.93
    while True:
        coded = code(error)
        bits = 8 * len(coded.frame)
        if bits <= budget_bits or error == MOST_UPLOAD_ERROR or coded.is_exact:
            return coded
        del coded
        # The size goes roughly with the share of the squares that is kept.
        kept = (1 - error**2) * aim * budget_bits / bits
        error, aim = min(math.sqrt(1 - kept), MOST_UPLOAD_ERROR), aim * aim


def _most_bytes(sent: bytes) -> int:
    return len(sent) + _SPARE_BYTES
