"""Scale a reply's difference from the model that was sent, to correct for uneven work."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fedjoule_proto._codec.frames import block_of, blocks, working_type
from fedjoule_proto._codec.layout import Layout, Tensor
from fedjoule_proto._codec.rules import (
    NOT_THE_MODEL,
    bases_for,
    looks_like_weights,
    model_records,
    why_exact,
)
from fedjoule_proto._codec.streams import Piece, gather

# The names in PyTorch, Keras and Flax of what is measured, not learned.
_STATISTIC = re.compile(r"(running|moving)_(mean|var)|batch_stats")


class Scaled(NamedTuple):
    """A reply, and why it was left as it was, if that is so."""

    payload: bytes
    refusal: str | None = None


def scale_reply(reply: bytes, sent: bytes, factor: float) -> Scaled:
    """Make each weight of `reply` into sent + factor × (reply − sent).

    Statistics, counters, masks and tensors with no negative value stay as the device sent them.

    Args:
        reply: a plain or decoded reply.
        sent: the message that it answers, as the strategy made it.
        factor: what to multiply the difference by.
    """
    if factor == 1:
        return Scaled(reply)
    layout, base = Layout(reply), Layout(sent)
    if refusal := why_exact(base):
        return Scaled(reply, refusal)
    if not (records := model_records(layout, base)):
        return Scaled(reply, NOT_THE_MODEL)
    with np.errstate(all="ignore"):
        return Scaled(gather(_pieces(layout, base, records, factor), len(reply)))


def _pieces(reply: Layout, sent: Layout, records: set[str], factor: float) -> Iterator[Piece]:
    skeleton, tensors = reply.skeleton(), reply.tensors
    for place, (tensor, index) in enumerate(zip(tensors, bases_for(reply, sent), strict=True)):
        yield next(skeleton)
        new = tensor.values
        if index is None or tensor.record not in records or not _is_learned(tensors, place):
            yield new.view(np.uint8).data
            continue
        old = sent.tensors[index].in_order(is_fortran=tensor.is_fortran)
        for block in blocks(len(new)):
            start = block_of(old, block, new.dtype)
            values = np.subtract(new[block], start, dtype=working_type(new.dtype))
            values *= factor
            values += start
            values = values.astype(new.dtype, copy=False)
            if not (is_finite := np.isfinite(values)).all():
                values = np.where(is_finite, values, new[block])
            yield values.view(np.uint8).data
    yield next(skeleton)


def _is_learned(tensors: list[Tensor], place: int) -> bool:
    tensor = tensors[place]
    if _STATISTIC.search(tensor.key) or not looks_like_weights(tensor.values):
        return False
    # Where arrays have only numbers for names, a mean is known by the variance that follows it.
    return not any(
        tensor.key.isdigit()
        and len(tensor.shape) == 1
        and following.shape == tensor.shape
        and following.values.dtype.kind == "f"
        and following.values.min() >= 0
        for following in tensors[place + 1 : place + 2]
    )
