"""The few bundles that were used last, each in a file that is named by its digest."""

import logging
import os
import time
from contextlib import suppress
from pathlib import Path

from fedjoule._atomic import atomic_write
from fedjoule_compat._bundle.reading import MOST_BUNDLE_BYTES, digest_of_bundle

_log = logging.getLogger(__name__)


class BundleStore:
    """Several processes may share a folder. A bundle that is lost is only sent again."""

    def __init__(self, folder: Path, bundles_kept: int) -> None:
        self._folder, self._bundles_kept = folder, bundles_kept

    def get(self, digest: str) -> bytes | None:
        """None if it is not here, or has been damaged."""
        path = self._folder / f"{digest}.fab"
        try:
            with path.open("rb") as file:
                data = file.read(MOST_BUNDLE_BYTES)
        except OSError:
            return None
        if digest_of_bundle(data) != digest:
            _log.warning("%s is damaged, so the app is sent again", path)
            return None
        with suppress(OSError):
            _mark_as_used(path)
        return data

    def keep(self, data: bytes) -> None:
        path = self._folder / f"{digest_of_bundle(data)}.fab"
        try:
            with atomic_write(path, 0o600, syncs=False) as file:
                file.write(data)
        except OSError as error:
            _log.warning("the app's bundle cannot be kept in %s: %s", self._folder, error.strerror)
            return
        # Another process may be removing them too.
        with suppress(OSError):
            _mark_as_used(path)
            # Not by its time, since a board without a clock may have booted into the past.
            others = set(self._folder.glob("*.fab")) - {path}
            latest_first = sorted(others, key=lambda other: -other.stat().st_mtime_ns)
            for old in latest_first[self._bundles_kept - 1 :]:
                old.unlink()


def _mark_as_used(path: Path) -> None:
    # The kernel's own time stamps step only every few milliseconds.
    os.utime(path, ns=(time.time_ns(),) * 2)
