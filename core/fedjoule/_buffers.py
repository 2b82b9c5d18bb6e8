"""Memory for models. A fresh page costs the kernel several times what copying into it does.

The worker imports this, so it keeps to Python 3.10.
"""

import ctypes
import io
import mmap
import os
from functools import cache

# Below this the C library reuses freed memory, and a huge page would mostly be wasted.
_LARGE_BYTES = 4 * 2**20
# glibc raises its threshold for mapping a block by itself, but only this far.
_USUAL_BLOCK_BYTES = 32 * 2**20
_COPIES_KEPT, _MOST_SHARE_KEPT = 4, 1 / 8
# The options of glibc's `mallopt`.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_MMAP_MAX, M_ARENA_MAX = -1, -3, -4, -8


def blank_buffer(size_bytes: int) -> io.BytesIO:
    """Once that many bytes are written into it, `getvalue` gives them up without a copy.

    A large one asks for huge pages, as NumPy's arrays do. It takes no memory until it is filled.
    """
    try:
        buffer = io.BytesIO(bytes(size_bytes))
    except (MemoryError, OverflowError):
        # The size is a peer's word. This one grows with what really comes.
        return io.BytesIO()
    if size_bytes >= _LARGE_BYTES and hasattr(mmap, "MADV_HUGEPAGE"):
        with buffer.getbuffer() as view:
            address = ctypes.addressof(ctypes.c_char.from_buffer(view))
        skipped = -address % mmap.PAGESIZE
        start, length = ctypes.c_void_p(address + skipped), ctypes.c_size_t(size_bytes - skipped)
        call_libc("madvise", start, length, mmap.MADV_HUGEPAGE)
    return buffer


def joined(*parts: bytes | memoryview) -> bytes:
    """As `b"".join`, and several times as fast for a model."""
    if (size_bytes := sum(map(len, parts))) < _LARGE_BYTES:
        return b"".join(parts)
    buffer = blank_buffer(size_bytes)
    buffer.writelines(parts)
    return buffer.getvalue()


def read_bytes(stream: io.BufferedIOBase, size_bytes: int) -> bytes:
    """As `stream.read`, and several times as fast for a model."""
    if size_bytes < _LARGE_BYTES:
        return stream.read(size_bytes)
    buffer = blank_buffer(size_bytes)
    with buffer.getbuffer() as view:
        count = stream.readinto(view)
    buffer.truncate(count)
    return buffer.getvalue()


def reuse_chunk_memory() -> None:
    """Keep the few megabytes through which chunks pass, which glibc would return after each."""
    call_libc("mallopt", M_MMAP_THRESHOLD, _LARGE_BYTES)
    call_libc("mallopt", M_TRIM_THRESHOLD, 2 * _LARGE_BYTES)


def reuse_model_memory(model_bytes: int, largest_array_bytes: int) -> None:
    """Keep what a round frees for the next, unless the machine is short of room for this model."""
    kept_bytes = _COPIES_KEPT * model_bytes
    most_bytes = min(_MOST_SHARE_KEPT * os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE, 2**30)
    if model_bytes >= _LARGE_BYTES and kept_bytes <= most_bytes:
        # Before 2.35, glibc refuses the second of these, and the first holds.
        for block_bytes in (_USUAL_BLOCK_BYTES, max(2 * largest_array_bytes, _USUAL_BLOCK_BYTES)):
            call_libc("mallopt", M_MMAP_THRESHOLD, block_bytes)
        call_libc("mallopt", M_TRIM_THRESHOLD, max(kept_bytes, 2 * _USUAL_BLOCK_BYTES))


def return_freed_memory() -> None:
    call_libc("malloc_trim", 0)


def call_libc(name: str, *arguments: object) -> None:
    """Does nothing where the C library lacks that function."""
    if function := getattr(_libc(), name, None):
        function(*arguments)


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)
