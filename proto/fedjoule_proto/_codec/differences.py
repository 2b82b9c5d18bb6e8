"""Code a payload as its difference from a base, choosing a method for each block."""

import io
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from fedjoule_proto._codec.frames import (
    FrameWriter,
    bits_of,
    block_of,
    blocks,
    moved_block,
    working_type,
)
from fedjoule_proto._codec.layout import Flat, Layout, Tensor, Values
from fedjoule_proto._codec.rounding import Rounded, round_within, square_sum
from fedjoule_proto._codec.rules import Kind, bases_for, is_small_or_whole_typed, weights_kind

# What rounding has left out so far, by tensor, and a sample of each one's last difference.
Remainder: TypeAlias = Mapping[str, Values]

# Beyond these, squares overflow or vanish in float32, and steps cannot be stored.
_LEAST_SQUARES, _MOST_SQUARES = 1e-28, 1e30
_POSITIVE_ERROR = 0.25
_SAMPLE_VALUES = 4096
_SWING_COSINE, _SWING_ERROR = -0.07, 0.3


@dataclass(frozen=True)
class Rounding:
    """How to round the weights in `records`.

    Attributes:
        records: the records that may be rounded.
        error: the most error, as a share of the norm of a tensor's difference.
        error_without_base: the same for a tensor that the reader lacks.
        remainder: what to add to the differences. With None, no new remainder is kept either.
        skips_settled: whether to leave out a difference that is tiny beside its tensor.
        keeps_norm: as for `round_within`.
        keeps_decoded: whether to give the decoded payload too, for less than reading the frame.
    """

    records: Collection[str]
    error: float
    error_without_base: float = 0.0
    remainder: Remainder | None = None
    skips_settled: bool = False
    keeps_norm: bool = True
    keeps_decoded: bool = False


@dataclass
class Difference:
    """A frame, what it left out, and whether it decodes to the payload itself."""

    frame: bytes = b""
    remainder: dict[str, Values] = field(default_factory=dict)
    is_exact: bool = True
    # What a reader with this very base gets, if the rounding `keeps_decoded`.
    decoded: bytes | None = None


def code_difference(
    layout: Layout, base: Layout, *, base_is_shared: bool, rounding: Rounding | None = None
) -> Difference:
    """`base_is_shared` says that the reader has this very base, and not a rounded or truer one."""
    writer, result = FrameWriter(layout, base), Difference()
    decoded = io.BytesIO(layout.payload) if rounding and rounding.keeps_decoded else None
    with np.errstate(all="ignore"):
        for tensor, index in zip(layout.tensors, bases_for(layout, base), strict=True):
            writer.start(tensor, index)
            old = None
            if index is not None:
                old = base.tensors[index].in_order(is_fortran=tensor.is_fortran)
            is_fixed = is_small_or_whole_typed(tensor)
            if (
                rounding
                and not is_fixed
                and tensor.record in rounding.records
                and (kind := weights_kind(tensor))
            ):
                _write_rounded(writer, tensor, kind, old, rounding, result, decoded)
            else:
                _write_exact(writer, tensor.values, old, is_shared=base_is_shared or is_fixed)
    result.frame = writer.finish()
    result.decoded = decoded.getvalue() if decoded else None
    return result


def _write_exact(writer: FrameWriter, new: Values, old: "Flat | None", *, is_shared: bool) -> None:
    for block in blocks(len(new)):
        base = block_of(old, block, new.dtype)
        if (bits_of(new[block]) == bits_of(base)).all():
            writer.unchanged()
        else:
            is_usable = is_shared and old is not None and old[:1].dtype == new.dtype
            writer.exact(new[block], base if is_usable else None)


def _write_rounded(
    writer: FrameWriter,
    tensor: Tensor,
    kind: Kind,
    old: "Flat | None",
    rounding: Rounding,
    result: Difference,
    decoded: io.BytesIO | None,
) -> None:
    """`decoded` holds the payload, and gets the values that are read in place of the tensor's."""
    new, working = tensor.values, working_type(tensor.values.dtype)
    arrives = (
        np.frombuffer(decoded.getbuffer(), new.dtype, len(new), tensor.offset) if decoded else None
    )
    error = rounding.error_without_base if old is None else rounding.error
    left = None if rounding.remainder is None else np.empty(len(new), working)
    name = f"{tensor.name} {tensor.shape} {'F' if tensor.is_fortran else 'C'}"
    earlier = (rounding.remainder or {}).get(name)
    if rounding.remainder is not None:
        stride, last_name = len(new) // _SAMPLE_VALUES | 1, f"{name} sample"
        sample = new[::stride].astype(np.float64) - (0 if old is None else old[::stride])
        if _turns_back(sample, rounding.remainder.get(last_name)):
            # The model overshot. Training has repeated what the remainder holds, so sending that
            # too would feed the swing. Under a budget there are no bits for a finer step.
            earlier, error = None, min(error, _SWING_ERROR) if rounding.keeps_norm else error
        if sample.any():
            result.remainder[last_name] = sample
    for block in blocks(len(new)):
        out = None if left is None else left[block]
        base = block_of(old, block, new.dtype)
        change = np.subtract(new[block], base, out, dtype=working)
        if earlier is not None:
            change += earlier[block]
        total, rounded = square_sum(change), None
        settled = _settled_squares(new[block]) if rounding.skips_settled else 0.0
        if total < settled or (total == 0 and not change.any()):
            writer.unchanged()
            result.is_exact &= not total
            if arrives is not None:
                arrives[block] = base
            continue
        if _LEAST_SQUARES < total < _MOST_SQUARES and _has_headroom(new[block], total):
            rounded = round_within(change, total, error, keeps_norm=rounding.keeps_norm)
        exact = _write_block(writer, kind, new[block], base, rounded)
        result.is_exact &= isinstance(exact, slice)
        if rounded is not None and arrives is not None and not isinstance(exact, slice):
            kept = None if kind is Kind.SIGNED else (exact, new[block][exact])
            arrives[block] = moved_block(base, rounded, kept)
        if rounded is not None and left is not None:
            rounded.add_to(change, -1)
        change[exact] = 0
    if left is not None and left.any():
        result.remainder[name] = left


def _turns_back(difference: Values, last: Values | None) -> bool:
    """Whether two samples of a tensor's difference point apart, by more than chance."""
    if last is None:
        return False
    least_cosine = _SWING_COSINE - 2 / math.sqrt(len(last))
    return bool(
        difference @ last < least_cosine * math.sqrt((difference @ difference) * (last @ last))
    )


def _write_block(
    writer: FrameWriter, kind: Kind, new: Values, base: Values, rounded: Rounded | None
) -> Values | slice:
    """Returns the places that went exact."""
    if rounded is not None and kind is Kind.SIGNED:
        writer.rounded(rounded)
        return np.empty(0, np.intp)
    if rounded is not None:
        # An app may divide by these, so each must be near its own value. Where one has fallen
        # far, the reader's slightly different base would count for too much.
        arrived = base.astype(working_type(base.dtype))
        rounded.add_to(arrived)
        is_off = (np.abs(arrived - new) > new * _POSITIVE_ERROR) | (new < base / 2)
        places = np.flatnonzero(is_off)
        if len(places) <= len(new) / 8:
            writer.rounded_positive(rounded, places, new[places])
            return places
    writer.exact(new, None)
    return slice(None)


def _settled_squares(values: Values) -> float:
    """Frozen weights would otherwise be refined to their last bit, and averaging stirs that."""
    share = min(math.sqrt(np.finfo(values.dtype).eps) / 4, 1e-4)
    squares = square_sum(values.astype(working_type(values.dtype), copy=False))
    return share * share * squares if math.isfinite(squares) else 0.0


def _has_headroom(values: Values, total: float) -> bool:
    """Whether no error can overflow the type. Wider types have room for any sum that passed."""
    if values.itemsize > 2:
        return True
    return float(np.abs(values.astype(np.float32)).max()) + 2 * math.sqrt(total) < 2**15
