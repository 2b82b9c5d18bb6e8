"""Keep what rounding left out on disk, so that a run goes on alike after the agent is restarted."""

import hashlib
import logging
import shutil
import time
from contextlib import suppress
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from fedjoule._atomic import atomic_write
from fedjoule_proto._codec import Remainder, Remainders

_log = logging.getLogger(__name__)

_VERSION = 1
# Other runs' remainders wait for `--resume`. The older ones go once they are this stale.
_OTHER_RUNS_KEPT = 2
_STALE_SECONDS = 3600


class StoredRemainders(Remainders):
    """A file for each of the last two tasks. Where none can be written, memory serves.

    Args:
        root: the folder for the remainders of all runs.
        device_id, run_id: whose these are.
    """

    def __init__(self, root: Path, device_id: str, run_id: str) -> None:
        super().__init__()
        self._folder = root / f"{_file_name(device_id)}-{_file_name(run_id)}"
        self._is_on_disk = True

    def before(self, sequence: int) -> Remainder:
        if not self._is_on_disk:
            return super().before(sequence)
        if (path := self._path_before(sequence)) is None:
            return {}
        try:
            with np.load(path) as stored:
                if stored["version"] != _VERSION:
                    raise ValueError("another release wrote it")
                return {str(name): stored[f"arr_{i}"] for i, name in enumerate(stored["names"])}
        except (OSError, EOFError, ValueError, KeyError, BadZipFile) as error:
            _log.warning("%s cannot be read (%s), so compression starts afresh", path, error)
            return {}

    def keep(self, sequence: int, remainder: Remainder) -> None:
        if self._is_on_disk:
            try:
                self._write(sequence, remainder)
                return
            except OSError as error:
                _log.warning(
                    "cannot write in %s (%s). If this agent is restarted, the run's weights will "
                    "differ slightly from an unbroken run's",
                    self._folder,
                    error.strerror or error,
                )
            earlier, self._is_on_disk = self.before(sequence), False
            self.discard()
            super().keep(sequence - 1, earlier)
        super().keep(sequence, remainder)

    def discard(self) -> None:
        super().discard()
        shutil.rmtree(self._folder, ignore_errors=True)

    def _write(self, sequence: int, remainder: Remainder) -> None:
        if not self._folder.exists():
            self._remove_old_runs()
            self._folder.mkdir(0o700, parents=True)
        earlier = self._path_before(sequence)
        for path in self._folder.iterdir():
            if path != earlier:
                path.unlink()
        # Waiting for an SD card would cost each round seconds.
        with atomic_write(self._folder / f"{sequence}.npz", 0o600, syncs=False) as file:
            np.savez(file, *remainder.values(), names=np.array([*remainder], str), version=_VERSION)

    def _path_before(self, sequence: int) -> Path | None:
        stems = (path.stem for path in self._folder.glob("*.npz"))
        earlier = [int(stem) for stem in stems if stem.isdecimal() and int(stem) < sequence]
        return self._folder / f"{max(earlier)}.npz" if earlier else None

    def _remove_old_runs(self) -> None:
        device = self._folder.name.partition("-")[0]
        # Another agent on this machine may be removing them too.
        with suppress(OSError):
            runs = sorted((f.stat().st_mtime, f) for f in self._folder.parent.glob(f"{device}-*"))
            for written_at, folder in runs[:-_OTHER_RUNS_KEPT]:
                if time.time() - written_at > _STALE_SECONDS:
                    shutil.rmtree(folder)


def _file_name(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
