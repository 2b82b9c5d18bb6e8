"""Scale a reply's difference from the model that was sent, to correct for uneven work."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fedjoule_proto._codec.frames import block_of, blocks, working_type
from fedjoule_proto._codec.layout import Layout, Tensor
from fedjoule_proto._codec.rules import (
    NOT_THE_MODEL,
    Kind,
    bases_for,
    kind_of,
    model_records,
    why_exact,
)
from fedjoule_proto._codec.streams import Piece, gather


class Scaled(NamedTuple):
    """A reply, and why it was left as it was, if that is so."""

    payload: bytes
    refusal: str | None = None


def scale_reply(reply: bytes, sent: bytes, factor: float) -> Scaled:
    """Make each weight of `reply` into sent + factor × (reply − sent).

    Statistics, counters and masks stay as the device sent them. In a tensor with no negative
    value, none is pushed to zero or below.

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
    kinds = [kind_of(tensor) for tensor in tensors]
    learned = {place for place, kind in enumerate(kinds) if kind in (Kind.SIGNED, Kind.POSITIVE)}
    learned -= _statistics(tensors)
    for place, (tensor, index) in enumerate(zip(tensors, bases_for(reply, sent), strict=True)):
        yield next(skeleton)
        new = tensor.values
        if index is None or tensor.record not in records or place not in learned:
            yield new.view(np.uint8).data
            continue
        old = sent.tensors[index].in_order(is_fortran=tensor.is_fortran)
        for block in blocks(len(new)):
            start = block_of(old, block, new.dtype)
            values = np.subtract(new[block], start, dtype=working_type(new.dtype))
            values *= factor
            values += start
            if kinds[place] is Kind.POSITIVE:
                np.copyto(values, new[block] / 2, where=(values <= 0) & (start >= 0))
            values = values.astype(new.dtype, copy=False)
            if not (is_finite := np.isfinite(values)).all():
                values = np.where(is_finite, values, new[block])
            yield values.view(np.uint8).data
    yield next(skeleton)


def _statistics(tensors: list[Tensor]) -> set[int]:
    """Where arrays have only numbers for names, a mean and a variance are known as a pair."""
    places = set()
    for place, (mean, variance) in enumerate(pairwise(tensors)):
        is_pair = mean.key.isdigit() and len(mean.shape) == 1 and mean.shape == variance.shape
        if is_pair and variance.values.dtype.kind == "f" and variance.values.min() >= 0:
            places |= {place, place + 1}
    return places
