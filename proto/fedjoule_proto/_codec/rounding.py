"""Round a block of differences to few levels, within a bound on the error.

A value becomes ±(level × step + offset), or 0 at level 0. The zone that becomes 0 is wider than a
step, and the offset puts the levels at the mean of what they stand for. Both save bits at a given
error. The step follows from the values, as a fixed one diverges on dense differences.
"""

import math
from typing import NamedTuple

import numpy as np

from fedjoule_proto._codec.layout import Values
from fedjoule_proto._codec.streams import Reader, Writer, damaged

# Values below this many steps become 0.
_ZERO_ZONE = 0.72
_SAMPLE_SIZE = 2048
_MOST_LEVEL = 2**15 - 2
# Above this share of non-zero values, their places cost more than the zeros.
_DENSE_SHARE = 0.55
# A token is one byte: the gap since the last non-zero value, whether the level is over 1, the sign.
_LONG_GAP = 63


class Rounded(NamedTuple):
    """`levels` belong at `places`, or everywhere if that is None."""

    step: float
    offset: float
    places: Values | None
    levels: Values

    def add_to(self, values: Values, sign: int = 1) -> None:
        """Only single IEEE operations, so that every machine gets the same bits."""
        real = values.dtype.type
        levels, change = self.levels.astype(real), np.sign(self.levels).astype(real)
        change *= real(sign * self.offset)
        levels *= real(sign * self.step)
        change += levels
        if self.places is None:
            values += change
        else:
            # Twice as fast as `+=` through an index, as long as `values` is aligned.
            np.add.at(values, self.places, change)


def square_sum(values: Values) -> float:
    # BLAS would start threads, and its sum would depend on their number.
    return float(np.einsum("i,i", values, values))


def round_within(
    differences: Values, total: float, error: float, *, keeps_norm: bool
) -> Rounded | None:
    """Round `differences`, whose squares sum to `total`, to within `error` of their norm.

    The nearest rounding is shorter than the differences, so the model lags by a round or two.
    `keeps_norm` stretches it to their length, for a few more bits. None means that no step will do.
    """
    allowed = error * error * total
    unstretched = allowed * (1 - error * error / 4) if keeps_norm else allowed
    largest = max(float(differences.max()), -float(differences.min()))
    step = min(_first_zone(differences, unstretched), largest) / _ZERO_ZONE
    for _ in range(12):
        step = float(np.float32(max(step, largest / _MOST_LEVEL)))
        if not 0 < step < math.inf:
            break
        rounded, squares = _round(differences, step, total, keeps_norm)
        # The margin covers the rounding of these sums.
        if squares <= 0.998 * allowed:
            return rounded
        step *= min(0.97, max(0.5, allowed / squares))
    return None


def _first_zone(differences: Values, allowed: float) -> float:
    """The error is that of the values which become 0, and a twelfth of step² for each other."""
    # An odd stride, so that the sample does not fall on a few columns of a matrix.
    stride = len(differences) // _SAMPLE_SIZE | 1
    sample = np.sort(np.abs(differences[::stride])).astype(np.float64)
    squares, count = sample * sample, len(sample)
    zeroed, others = squares.cumsum() - squares, np.arange(count, 0, -1.0)
    share, each = 0.97 * allowed * count / len(differences), 1 / (12 * _ZERO_ZONE**2)
    first = min(int((zeroed + others * squares * each).searchsorted(share)), count - 1)
    zone = math.sqrt(max(share - zeroed[first], 0) / (others[first] * each))
    return max(zone, float(sample[first - 1]) if first else 0)


def _round(
    differences: Values, step: float, total: float, keeps_norm: bool
) -> tuple[Rounded, float]:
    real = differences.dtype.type
    zone = real(step * _ZERO_ZONE * 0.999)
    # An array of all the sizes would push the block out of the cache.
    is_kept = differences >= zone
    is_kept |= differences <= -zone
    if np.count_nonzero(is_kept) > _DENSE_SHARE * len(differences):
        steps = differences * real(1 / step)
        levels = np.rint(steps)
        steps -= levels
        return Rounded(step, 0.0, None, levels.astype(np.int16)), square_sum(steps) * step * step
    [places] = is_kept.nonzero()
    kept = differences.take(places)
    steps = np.abs(kept)
    steps *= real(1 / step)
    levels = steps + real(1.002 - _ZERO_ZONE)
    np.floor(levels, out=levels)
    signed = levels.astype(np.int16)
    signed *= _signs(np.signbit(kept))
    offset = float((steps - levels).mean()) if len(steps) else 0.0
    levels += real(offset)
    stretch = math.sqrt(total / square_sum(levels)) / step if keeps_norm and len(steps) else 1.0
    levels *= real(stretch)
    steps -= levels
    squares = total - square_sum(kept) + square_sum(steps) * step * step
    stored_step, stored_offset = (float(np.float32(stretch * step * x)) for x in (1, offset))
    return Rounded(stored_step, stored_offset, places, signed), squares


def _signs(is_negative: Values) -> Values:
    return 1 - 2 * is_negative.view(np.int8)


def write_rounded(rounded: Rounded, fields: Writer, tokens: Writer, others: Writer) -> None:
    fields.real(rounded.step)
    fields.real(rounded.offset)
    levels, places = rounded.levels, rounded.places
    if places is None:
        fields.numbers(0)
        write_whole((levels << 1 ^ levels >> 15).view(np.uint16), fields, tokens)
        return
    fields.numbers(len(places) + 1)
    gaps = places.astype(np.int32)
    gaps[1:] -= gaps[:-1] + 1
    sizes = np.abs(levels)
    is_high, [long] = sizes > 1, (gaps >= _LONG_GAP).nonzero()
    token = gaps.astype(np.uint8)
    token[long] = _LONG_GAP
    for bit in is_high, levels < 0:
        token *= 2
        token += bit.view(np.uint8)
    tokens.raw(token.data)
    write_whole(gaps.take(long) - _LONG_GAP, fields, others)
    write_whole(sizes.compress(is_high) - 2, fields, others)


def read_rounded(count: int, fields: Reader, tokens: Reader, others: Reader) -> Rounded:
    step, offset, kept = fields.real(), fields.real(), fields.number(count + 1) - 1
    if kept < 0:
        folded = read_whole(count, fields, tokens).astype(np.uint16)
        return Rounded(step, offset, None, (folded >> 1 ^ -(folded & 1)).view(np.int16))
    token = np.frombuffer(tokens.raw(kept), np.uint8)
    gaps = (token >> 2).astype(np.intp)
    long = np.flatnonzero(token >= _LONG_GAP * 4)
    gaps[long] += read_whole(len(long), fields, others)
    gaps += 1
    places = np.cumsum(gaps, out=gaps)
    places -= 1
    if kept and places[-1] >= count:
        raise damaged("a value lies outside its tensor")
    levels = np.ones(kept, np.int16)
    high = np.flatnonzero((token & 2) != 0)
    levels[high] = read_whole(len(high), fields, others).astype(np.int16) + 2
    levels *= _signs(token & 1)
    return Rounded(step, offset, places, levels)


_WHOLE_TYPES = ("|u1", "<u2", "<u4")


def write_whole(numbers: Values, fields: Writer, stream: Writer) -> None:
    if len(numbers):
        most = int(numbers.max())
        width = (most >= 2**8) + (most >= 2**16)
        fields.numbers(width)
        stream.planes(numbers.astype(_WHOLE_TYPES[width]))


def read_whole(count: int, fields: Reader, stream: Reader) -> Values:
    if not count:
        return np.empty(0, np.uint8)
    return stream.planes(count, _WHOLE_TYPES[fields.number(len(_WHOLE_TYPES) - 1)])
