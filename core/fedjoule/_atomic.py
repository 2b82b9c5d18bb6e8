"""Write a file so that it appears whole or not at all, even across a loss of power."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_write(path: Path, mode: int = 0o666, *, syncs: bool = True) -> Iterator[BinaryIO]:
    """Yield a draft, which takes the place of `path` if the block succeeds. Raises OSError.

    Without `syncs` it does not wait for the disk, so a loss of power may leave the file damaged.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{os.urandom(8).hex()}.tmp")
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            yield file
            if syncs:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    if not syncs:
        return
    # Some file systems cannot sync a folder, and the file is in place by now.
    with suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
