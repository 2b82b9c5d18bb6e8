"""Keep the memory that a large plan frees, since a fresh page costs more than the work on it."""

from fedjoule._buffers import M_MMAP_THRESHOLD, M_TRIM_THRESHOLD, call_libc

# glibc keeps as much by itself as a smaller fleet frees.
_LARGE_FLEET = 150_000
_BYTES_PER_DEVICE = 800
_MOST_BYTES = 2**30
_LARGEST_FROM_HEAP_BYTES = 32 * 2**20


def keep_columns_in_heap(devices: int) -> None:
    """Else each freed column goes back to the kernel, which clears it again for the next.

    From then on the process keeps that much freed memory for itself. Its peak does not change.
    """
    if devices >= _LARGE_FLEET:
        call_libc("mallopt", M_MMAP_THRESHOLD, _LARGEST_FROM_HEAP_BYTES)
        call_libc("mallopt", M_TRIM_THRESHOLD, min(devices * _BYTES_PER_DEVICE, _MOST_BYTES))
