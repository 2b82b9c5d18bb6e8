"""Where a device keeps the apps that it is sent: a few bundles, and the one in use unpacked."""

import fcntl
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from fedjoule import InputError
from fedjoule_compat._bundle import BundleStore

_BUNDLES_KEPT = 4
_PREFIX = "unpacked-"
# The training user reads the code, and cannot change it.
_FOLDER_MODE, _FILE_MODE = 0o755, 0o644


class AppCache:
    """Each run's app is unpacked afresh from a checked bundle, so no run alters a later one's.

    Agents on one machine may share the folder. Each holds a lock on what it has unpacked, and
    removes what nobody holds, such as the app of an agent that was killed.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder = folder.resolve()
        self.bundles = BundleStore(folder, _BUNDLES_KEPT)
        self._locks: list[int] = []
        try:
            _make_folders(folder)
            self.clear()
        except OSError as error:
            raise InputError(
                f"--accept-apps: {folder} cannot be written: {error.strerror}. Set state_dir to a "
                "folder that the agent may write."
            ) from None

    def unpack(self, files: Mapping[str, bytes], digest: str) -> Path:
        """Those of `read_bundle`, in place of the last. Raises `InputError`, leaving nothing."""
        try:
            with self._turn():
                self._remove_unused()
                try:
                    return self._write(files, digest)
                except (OSError, UnicodeError):
                    self._remove_unused()
                    raise
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"the app cannot be unpacked in {self.folder}: {cause}.") from None

    def without_folders(self, text: str) -> str:
        """Paths of unpacked files become paths within their app."""
        return re.sub(rf"{re.escape(str(self.folder))}/{_PREFIX}[\w-]+/", "", text)

    def clear(self) -> None:
        """Remove what is unpacked. Raises `OSError`."""
        with self._turn():
            self._remove_unused()

    def _write(self, files: Mapping[str, bytes], digest: str) -> Path:
        app_dir = Path(tempfile.mkdtemp(prefix=f"{_PREFIX}{digest[:12]}-", dir=self.folder))
        self._locks.append(lock := os.open(app_dir, os.O_RDONLY | os.O_DIRECTORY))
        fcntl.flock(lock, fcntl.LOCK_EX)
        for name, content in files.items():
            _make_folders((path := app_dir / name).parent)
            with path.open("xb") as file:
                file.write(content)
            path.chmod(_FILE_MODE)
        # Until now nobody else could enter it.
        app_dir.chmod(_FOLDER_MODE)
        return app_dir

    def _remove_unused(self) -> None:
        while self._locks:
            os.close(self._locks.pop())
        for app_dir in self.folder.glob(f"{_PREFIX}*"):
            with suppress(OSError), _locked(app_dir, os.O_DIRECTORY, fcntl.LOCK_NB):
                shutil.rmtree(app_dir)

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Among threads, and among agents."""
        _make_folders(self.folder)
        with _locked(self.folder / "lock", os.O_CREAT):
            yield


@contextmanager
def _locked(path: Path, open_flags: int, lock_flags: int = 0) -> Iterator[None]:
    descriptor = os.open(path, os.O_RDONLY | open_flags, 0o600)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | lock_flags)
        yield
    finally:
        os.close(descriptor)


def _make_folders(folder: Path) -> None:
    """Readable whatever the agent's umask is."""
    if not folder.is_dir():
        _make_folders(folder.parent)
        folder.mkdir(exist_ok=True)
        folder.chmod(_FOLDER_MODE)
