"""Bring the journal to the disk behind the rounds' back, and mark how far that has got.

No round waits for the disk, so after a power cut the ledger may name replies that never reached
it. The mark says which files are beyond doubt, and `power_cut` checks the rest at the next start.
Only a journal that is meant to be whole has a mark.
"""

import os
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path

from fedjoule._atomic import atomic_write

_MARK_NAME = "synced"
# By then the replies have been passed on, and a short run has deleted them unwritten.
_DELAY_SECONDS = 5.0
# Large replies go sooner and leave the page cache, whose memory the next round can then use again.
_LARGE_BYTES, _LARGE_DELAY_SECONDS = 4 * 2**20, 0.3
# Each sync holds up the file system for a moment, so quick rounds are synced sparingly. An old
# file costs nothing, since the kernel has written it by itself.
_PAUSE_SECONDS = 0.1
_OLD_SECONDS = 40.0


def sync_path(path: Path) -> None:
    """Wait until a file, or a folder's list of files, is on the disk. Raises `OSError`."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _uncache(path: Path) -> None:
    """Only a replay reads it again. Raises `OSError`."""
    if hasattr(os, "posix_fadvise"):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def files_of(exchange: Path) -> list[Path]:
    """An exchange's file, and those of its large replies."""
    return list(exchange.parent.glob(f"{exchange.stem}.repl*"))


def read_mark(folder: Path) -> int | None:
    """The last exchange that is known to be on the disk. None if the folder has no mark."""
    try:
        return int((folder / _MARK_NAME).read_bytes())
    except OSError:
        return None
    except ValueError:
        return 0


def set_mark(folder: Path, sequence: int) -> None:
    """Waits for the disk. Raises `OSError`."""
    with atomic_write(folder / _MARK_NAME) as file:
        file.write(_mark(sequence))
    with suppress(OSError):
        sync_path(folder.parent)
        sync_path(folder.parent.parent)


def remove_mark(folder: Path) -> None:
    """Before files are deleted on purpose, so that they are not taken for lost."""
    with suppress(OSError):
        (folder / _MARK_NAME).unlink()
        sync_path(folder)


def _files_by_exchange(folder: Path) -> dict[str, list[Path]]:
    found: dict[str, list[Path]] = {}
    for path in folder.iterdir():
        if path.suffix.startswith(".repl"):
            found.setdefault(path.stem, []).append(path)
    return found


def _mark(sequence: int) -> bytes:
    return b"%20d\n" % sequence


class Syncer:
    """Syncs files in the order given, in a thread that lives only while there are some."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[float, Path, int, bool]] = deque()
        self._lock = threading.Lock()
        # Small files do not keep a large one waiting.
        self._has_large = threading.Event()

    def add(self, path: Path, sequence: int, reply_bytes: int) -> None:
        is_large = reply_bytes >= _LARGE_BYTES
        with self._lock:
            self._waiting.append((time.monotonic(), path, sequence, is_large))
            if is_large:
                self._has_large.set()
            if len(self._waiting) == 1:
                threading.Thread(target=self._work, daemon=True).start()

    def _work(self) -> None:
        listed_at, listed_folder, listing = 0.0, Path(), dict[str, list[Path]]()
        while True:
            added_at, path, sequence, is_large = self._waiting[0]
            if (age_seconds := time.monotonic() - added_at) < _OLD_SECONDS and path.exists():
                if is_large:
                    time.sleep(max(_LARGE_DELAY_SECONDS - age_seconds, 0.0))
                else:
                    self._has_large.wait(max(_DELAY_SECONDS - age_seconds, _PAUSE_SECONDS))
            # The journal may have been discarded meanwhile.
            with suppress(OSError), (path.parent / _MARK_NAME).open("r+b", buffering=0) as mark:
                # Listing a long run's folder for each exchange would take quadratic time.
                if added_at >= listed_at or path.parent != listed_folder:
                    listed_at, listed_folder = time.monotonic(), path.parent
                    listing = _files_by_exchange(path.parent)
                for file in listing.get(path.stem, [path]):
                    sync_path(file)
                sync_path(path.parent)
                # The mark itself can wait: one that lags only has more files checked.
                if read_mark(path.parent) == sequence - 1:
                    mark.write(_mark(sequence))
                for file in listing.get(path.stem, []) if is_large else ():
                    _uncache(file)
            with self._lock:
                self._waiting.popleft()
                if is_large and not any(each[-1] for each in self._waiting):
                    self._has_large.clear()
                if not self._waiting:
                    return
