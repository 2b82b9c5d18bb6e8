"""Keep the cost of memory management from growing with the fleet and the model."""

import ctypes
import gc

# A round with 1,000 devices makes some 100,000 objects that live until its end. At Python's
# default of 700 they set off full collections, each of which visits every connection.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_EXCHANGES_BETWEEN_COLLECTIONS = 32
# The options of glibc's `mallopt`.
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


def share_one_heap() -> None:
    """Call before gRPC starts its threads.

    glibc gives each thread a heap of its own. gRPC reads on whichever thread is free, so in time
    each of those heaps would grow to hold a round's updates.
    """
    _call_glibc("mallopt", _M_ARENA_MAX, 1)


def keep_freed_memory() -> None:
    """Each round needs as much as the last, and a fresh page costs several times its copying."""
    _call_glibc("mallopt", _M_MMAP_MAX, 0)
    _call_glibc("mallopt", _M_TRIM_THRESHOLD, -1)


def return_freed_memory() -> None:
    _call_glibc("malloc_trim", 0)


def collect_less_often() -> None:
    """Call once all is imported, which is then never visited again."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS, 2, 5)


def collect_now_and_then(exchange: int) -> None:
    """Each gRPC call leaves a cycle of few objects, behind which lie tens of kilobytes."""
    if exchange % _EXCHANGES_BETWEEN_COLLECTIONS == 0:
        gc.collect()


def _call_glibc(name: str, *arguments: int) -> None:
    if function := getattr(ctypes.CDLL(None), name, None):
        function(*arguments)
