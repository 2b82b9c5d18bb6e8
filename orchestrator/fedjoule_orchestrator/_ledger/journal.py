"""Keep each exchange's replies, so that a restarted `ServerApp` can be brought to where it was."""

import json
import shutil
import zlib
from collections.abc import Sequence
from pathlib import Path

from fedjoule import FedjouleError
from fedjoule._atomic import atomic_write
from fedjoule_orchestrator._ledger.rows import ExchangeRow
from fedjoule_proto._wire import Reply
from fedjoule_proto.v1.common_pb2 import Failure

FOLDER_NAME = "journal"


class Journal:
    """One file for each exchange, which holds its payloads end to end. The ledger indexes them."""

    def __init__(self, state_dir: Path, cap_bytes: int) -> None:
        self._folder = state_dir / FOLDER_NAME
        self._cap_bytes = cap_bytes
        # By run, least recently written first.
        self._used_bytes = {
            folder.name: sum(path.stat().st_size for path in folder.iterdir())
            for folder in sorted(self._folder.glob("*/"), key=lambda path: path.stat().st_mtime)
        }

    def write(self, run_id: str, sequence: int, replies: Sequence[Reply]) -> tuple[str, int]:
        """Return the index and the checksum for the ledger. Raises `OSError`."""
        payloads = [reply.body for reply in replies if isinstance(reply.body, bytes)]
        size = sum(map(len, payloads))
        self._make_room(run_id, sequence, size)
        path, checksum = self._path(run_id, sequence), 0
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with path.open("wb") as file:
                for payload in payloads:
                    file.write(payload)
                    checksum = zlib.crc32(payload, checksum)
        except OSError:
            path.unlink(missing_ok=True)
            raise
        self._used_bytes[run_id] = self._used_bytes.pop(run_id, 0) + size
        index = [
            [node_id, None, "", len(body)]
            if isinstance(body, bytes)
            else [node_id, body.code, body.reason, 0]
            for node_id, body in replies
        ]
        return json.dumps(index), checksum

    def read(self, row: ExchangeRow) -> list[Reply]:
        path = self._path(row.run_id, row.sequence)
        try:
            data = path.read_bytes()
        except OSError as error:
            raise FedjouleError(f"the run cannot be replayed: {path}: {error.strerror}.") from None
        if zlib.crc32(data) != row.replies_checksum:
            raise FedjouleError(f"the run cannot be replayed: {path} is damaged.")
        replies, at = [], 0
        for node_id, code, reason, size in json.loads(row.replies_json):
            body = data[at : at + size] if code is None else Failure(code=code, reason=reason)
            replies.append(Reply(node_id, body))
            at += size
        return replies

    def write_compression(self, run_id: str, sequence: int, *pieces: bytes) -> None:
        """Keep compression's state as of an exchange, beside the one before. Raises `OSError`."""
        earlier = self.compression_before(run_id, sequence)
        for path in (self._folder / run_id).glob("*.compression"):
            if path != earlier:
                path.unlink()
        path = self._path(run_id, sequence).with_suffix(".compression")
        with atomic_write(path, syncs=False) as file:
            file.writelines(pieces)

    def compression_before(self, run_id: str, sequence: int) -> Path | None:
        paths = {int(path.stem): path for path in (self._folder / run_id).glob("*.compression")}
        return paths.get(max((earlier for earlier in paths if earlier < sequence), default=0))

    def is_whole(self, run_id: str) -> bool:
        """Whether a run that has had an exchange can be replayed from its start."""
        return self._path(run_id, 1).exists()

    def discard(self, run_id: str) -> None:
        self._used_bytes.pop(run_id, None)
        shutil.rmtree(self._folder / run_id, ignore_errors=True)

    def _make_room(self, run_id: str, sequence: int, size: int) -> None:
        # Older runs give way first. Past the cap a run keeps only its latest exchange, which is
        # all that it needs to outlive the orchestrator.
        def is_full() -> bool:
            return sum(self._used_bytes.values()) + size > self._cap_bytes

        for oldest in [other for other in self._used_bytes if other != run_id]:
            if is_full():
                self.discard(oldest)
        if is_full() or (sequence > 1 and not self.is_whole(run_id)):
            self._used_bytes.pop(run_id, None)
            for path in (self._folder / run_id).glob("*.replies"):
                path.unlink()

    def _path(self, run_id: str, sequence: int) -> Path:
        return self._folder / run_id / f"{sequence}.replies"
