"""Large models on their way through the orchestrator lie on disk, and take none of its memory."""

import io
import mmap
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Callable, Collection
from pathlib import Path
from typing import BinaryIO, cast

from fedjoule_proto._wire import Payload, Reassembly, digest_of

FOLDER_NAME = "incoming"
# Up to this size a file would cost more than the transfer does on a fast link.
_MOST_BYTES_IN_MEMORY = 128 * 1024
# A reply that comes in more chunks than these has a slow link, and a file to resume from.
_QUICK_CHUNKS = 4
# But not one up to this size, which is sent again whole if it was cut off.
_SMALL_BYTES = 64 * 1024
_NAME = re.compile(r"(\d+)\.(\d+)\.([0-9a-f]{32})")


class StoredPayload:
    """It holds its file open, so it can be read whatever becomes of `path`."""

    def __init__(self, file: BinaryIO, size_bytes: int, digest: str, path: Path | None) -> None:
        self.digest, self.path = digest, path
        self._descriptor, self._size_bytes = file.fileno(), size_bytes
        weakref.finalize(self, file.close)

    def __len__(self) -> int:
        return self._size_bytes

    def __getitem__(self, part: slice, /) -> bytes:
        start, stop, _ = part.indices(self._size_bytes)
        return os.pread(self._descriptor, max(stop - start, 0), start)

    def __bytes__(self) -> bytes:
        return self[:]

    def move_to(self, path: Path) -> None:
        """Raises `OSError`."""
        try:
            if not (self.path and os.path.samestat(self.path.stat(), os.fstat(self._descriptor))):
                raise FileNotFoundError
            self.path.rename(path)
        except OSError:
            # A later reply of its device has taken its place, or the journal is on another disk.
            with path.open("wb") as file:
                file.write(self.mapped())
        self.path = path

    def mapped(self) -> mmap.mmap:
        return mmap.mmap(self._descriptor, self._size_bytes, access=mmap.ACCESS_READ)


def view_of(payload: Payload) -> bytes:
    """All its bytes, for reading. Those of a file take memory only once they are looked at."""
    return cast(bytes, payload.mapped() if isinstance(payload, StoredPayload) else payload)


def receive_message(state_dir: Path, size_bytes: int) -> Reassembly:
    """For a payload that nothing needs after a restart. Raises `OSError`."""
    is_small = size_bytes <= _MOST_BYTES_IN_MEMORY
    return Reassembly(size_bytes, None if is_small else tempfile.TemporaryFile(dir=state_dir))


def payload_of(whole: Reassembly) -> Payload:
    if isinstance(whole.file, io.BytesIO):
        return whole.take()
    path = Path(name) if isinstance(name := whole.file.name, str) else None
    return StoredPayload(whole.file, whole.expected_bytes, whole.digest, path)


class ReplySpool:
    """A run's replies until the journal takes them: at most one file a device, whole or in part.

    A file is named `node.exchange.digest`, so an upload goes on after a restart too.
    """

    def __init__(self, state_dir: Path, run_id: str) -> None:
        self._folder = state_dir / FOLDER_NAME / run_id
        names = (_NAME.fullmatch(path.name) for path in self._folder.glob("*"))
        self._latest = {int(name[1]): (int(name[2]), name[3]) for name in names if name}

    def held(self, node_id: int, sequence: int) -> tuple[str, int]:
        """The digest of the reply that this device has begun to send, and its bytes so far."""
        its_sequence, digest = self._latest.get(node_id, (0, ""))
        if its_sequence != sequence:
            return "", 0
        try:
            return digest, self._path(node_id).stat().st_size
        except OSError:
            return "", 0

    def receive(
        self,
        node_id: int,
        sequence: int,
        digest: str,
        size_bytes: int,
        start_bytes: int,
        chunk_bytes: int = 0,
    ) -> Reassembly:
        """Go on from `start_bytes`, or from less if less is held. Raises `OSError`."""
        if size_bytes <= max(_SMALL_BYTES, min(_QUICK_CHUNKS * chunk_bytes, _MOST_BYTES_IN_MEMORY)):
            self.forget(node_id)
            return Reassembly(size_bytes)
        # An agent of the first release gives no digest.
        name = (sequence, digest if re.fullmatch("[0-9a-f]{32}", digest) else "0" * 32)
        if self._latest.get(node_id) != name or not start_bytes:
            self.forget(node_id)
        self._latest[node_id] = name
        self._folder.mkdir(parents=True, exist_ok=True)
        file = self._path(node_id).open("a+b")
        file.truncate(min(start_bytes, file.tell()))
        file.seek(0)
        return Reassembly(size_bytes, file)

    def set_aside(self, node_id: int, sequence: int, digest: str, part: Reassembly) -> None:
        """Close a reply that was cut off, so that another try can build on it. Raises `OSError`."""
        with part.file:
            if isinstance(part.file, io.BytesIO) and part.expected_bytes > _SMALL_BYTES:
                with self.receive(node_id, sequence, digest, part.expected_bytes, 0).file as file:
                    file.write(part.file.getvalue()[: part.arrived_bytes])

    def replace(self, node_id: int, reply: bytes) -> Payload:
        """Keep a decoded reply. Raises `OSError`."""
        if len(reply) <= _MOST_BYTES_IN_MEMORY:
            return reply
        self._folder.mkdir(parents=True, exist_ok=True)
        (path := self._folder / f"{node_id}.decoded").unlink(missing_ok=True)
        path.write_bytes(reply)
        return StoredPayload(path.open("rb"), len(reply), digest_of(reply), path)

    def forget(self, node_id: int) -> None:
        if node_id in self._latest:
            self._path(node_id).unlink(missing_ok=True)
            del self._latest[node_id]

    def discard(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def discard_others(self, live_runs: Callable[[], Collection[str]]) -> None:
        """An earlier run that is resumed after this one has its devices send their replies anew."""
        for folder in self._folder.parent.glob("*"):
            if folder != self._folder and folder.name not in live_runs():
                shutil.rmtree(folder, ignore_errors=True)

    def _path(self, node_id: int) -> Path:
        sequence, digest = self._latest[node_id]
        return self._folder / f"{node_id}.{sequence}.{digest}"
