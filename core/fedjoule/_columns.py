"""Arithmetic on long columns that keeps to one core and its cache, and is not done twice."""

from collections.abc import Callable, Iterator
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from fedjoule._types import Floats

_Owner = TypeVar("_Owner")
_Value = TypeVar("_Value")

# A few columns this long stay in the processor's cache from one pass to the next.
_BLOCK = 16_384
# OpenBLAS starts threads for longer vectors, and on a busy machine they wait for milliseconds.
_LONGEST_FOR_BLAS = 10_000


def blocks(count: int, width: int = 1) -> Iterator[slice]:
    """Slices that cover `count` rows of `width` numbers each."""
    rows = max(_BLOCK // max(width, 1), 1)
    return (slice(first, first + rows) for first in range(0, count, rows))


def remembered(work_out: Callable[[_Owner], _Value]) -> Callable[[_Owner], _Value]:
    """Keep the answer for as long as the argument, which must never change, lives."""
    answers: WeakKeyDictionary[_Owner, _Value] = WeakKeyDictionary()

    @wraps(work_out)
    def recall(owner: _Owner) -> _Value:
        if owner not in answers:
            answers[owner] = work_out(owner)
        return answers[owner]

    return recall


def dot(first: Floats, second: Floats) -> float:
    if len(first) <= _LONGEST_FOR_BLAS:
        return float(first.dot(second))
    return float(np.einsum("i,i", first, second))
