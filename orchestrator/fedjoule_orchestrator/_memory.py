"""Keep the cost of memory management from growing with the fleet and the model."""

import gc

from fedjoule._buffers import M_ARENA_MAX, M_MMAP_MAX, M_TRIM_THRESHOLD, call_libc

# A round with 1,000 devices makes some 100,000 objects that live until its end. At Python's
# default of 700 they set off full collections, each of which visits every connection.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_EXCHANGES_BETWEEN_COLLECTIONS = 32


def share_one_heap() -> None:
    """Call before gRPC starts its threads.

    glibc gives each thread a heap of its own. gRPC reads on whichever thread is free, so in time
    each of those heaps would grow to hold a round's updates.
    """
    call_libc("mallopt", M_ARENA_MAX, 1)


def keep_freed_memory() -> None:
    """Each round needs as much as the last, and a fresh page costs several times its copying."""
    call_libc("mallopt", M_MMAP_MAX, 0)
    call_libc("mallopt", M_TRIM_THRESHOLD, -1)


def collect_less_often() -> None:
    """Call once all is imported, which is then never visited again."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS, 2, 5)


def collect_now_and_then(exchange: int) -> None:
    """Each gRPC call leaves a cycle of few objects, behind which lie tens of kilobytes."""
    if exchange % _EXCHANGES_BETWEEN_COLLECTIONS == 0:
        gc.collect()
