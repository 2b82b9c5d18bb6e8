"""Arithmetic on long columns that keeps to one core and its cache, and is not done twice."""

import struct
from collections.abc import Callable, Iterator
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from fedjoule._types import Floats, Indices

_Owner = TypeVar("_Owner")
_Value = TypeVar("_Value")

# A few columns this long stay in the processor's cache from one pass to the next. For longer
# ones OpenBLAS starts threads, which on a busy machine wait for milliseconds.
_BLOCK = 10_000
_SHORTEST_PACKED_SORT = 4096
_SHORT_COLUMN = 4096


def blocks(count: int, width: int = 1) -> Iterator[slice]:
    """Slices that cover `count` rows of `width` numbers each."""
    rows = max(_BLOCK // max(width, 1), 1)
    return map(slice, range(0, count, rows), range(rows, count + rows, rows))


def shared(value: float, count: int) -> Floats:
    """A read-only column that is one number in memory: `broadcast_to`, in a tenth of the time."""
    return np.ndarray((count,), np.float64, struct.pack("d", value), 0, (0,))


def is_all(column: Floats, value: float) -> bool:
    """A column that all devices share need not be read a million times."""
    if column.strides == (0,) and len(column):
        return bool(column.item(0) == value)
    return not np.count_nonzero(column != value)


def extremes(column: Floats) -> tuple[float, float]:
    """The least and the most, or NaN. By their places is quicker, but copies a read-only column."""
    if len(column) > _SHORT_COLUMN:
        return float(column.min()), float(column.max())
    cells = column.ravel("K")
    return cells.item(cells.argmin()), cells.item(cells.argmax())


def largest(column: Floats) -> float:
    """As `column.max()`, in a fifth of the time for a short one."""
    return float(column.max() if len(column) > _SHORT_COLUMN else column.item(column.argmax()))


def remembered(work_out: Callable[[_Owner], _Value]) -> Callable[[_Owner], _Value]:
    """Keep the answer for as long as the argument, which must never change, lives."""
    answers: WeakKeyDictionary[_Owner, _Value] = WeakKeyDictionary()

    @wraps(work_out)
    def recall(owner: _Owner) -> _Value:
        if owner not in answers:
            answers[owner] = work_out(owner)
        return answers[owner]

    return recall


def rising_order(keys: Floats) -> Indices:
    """`argsort` for keys above zero, and several times faster on long columns.

    Such floats order as their bits do. So each row's number takes the place of its key's last
    bits, and a plain sort, which never jumps about in memory, carries it along.
    """
    if len(keys) < _SHORTEST_PACKED_SORT:
        return keys.argsort()
    row_mask = (1 << len(keys).bit_length()) - 1
    packed = keys.view(np.int64) & ~row_mask
    packed |= np.arange(len(keys))
    packed.sort()
    # Where only the lost bits could tell two keys apart, the keys themselves decide.
    tied = np.zeros(len(keys), dtype=bool)
    tied[1:] = (packed[1:] ^ packed[:-1]) <= row_mask
    tied[:-1] |= tied[1:]
    packed &= row_mask
    rows = packed[tied]
    packed[tied] = rows[keys[rows].argsort()]
    return packed.astype(np.intp, copy=False)


def order_in_rows(keys: Floats) -> Indices:
    """Places in the flattened matrix, for `take`, that put each of its rows in rising order."""
    order = keys.argsort(axis=1)
    order += np.arange(0, keys.size, keys.shape[1])[:, None]
    return order


def dot(first: Floats, second: Floats) -> float:
    if len(first) <= _BLOCK:
        return float(first.dot(second))
    return float(np.einsum("i,i", first, second))
