"""Keep the cost of memory management from growing with the fleet."""

import ctypes
import gc

# A round with 1,000 devices makes some 100,000 objects that live until its end. At Python's
# default of 700 they set off full collections, each of which visits every connection.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_M_ARENA_MAX = -8


def share_one_heap() -> None:
    """Call before gRPC starts its threads.

    glibc gives each thread a heap of its own. gRPC reads on whichever thread is free, so in time
    each of those heaps would grow to hold a round's updates.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)


def collect_less_often() -> None:
    """Call once all is imported, which is then never visited again."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS, 2, 5)
