"""Keep Python's collector from taking a fifth of a large fleet's simulation."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

# A round makes some 20 objects a device, which live until its end and form no cycles. At Python's
# default they set off full collections, each of which visits every library that is loaded.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


@contextmanager
def collecting_less_often() -> Iterator[None]:
    """A program that collects even less often, or not at all, is left as it is."""
    before = gc.get_threshold()
    if not 0 < before[0] < _OBJECTS_BETWEEN_COLLECTIONS:
        yield
        return
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(before[0])
