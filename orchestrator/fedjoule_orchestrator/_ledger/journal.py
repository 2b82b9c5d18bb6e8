"""Keep each exchange's replies, so that a restarted `ServerApp` can be brought to where it was."""

import json
import shutil
import threading
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from fedjoule import FedjouleError
from fedjoule._atomic import atomic_write
from fedjoule_orchestrator._ledger import checksums
from fedjoule_orchestrator._ledger.rows import ExchangeRow, RunRow
from fedjoule_orchestrator._ledger.spool import StoredPayload
from fedjoule_orchestrator._ledger.syncing import Syncer, files_of, read_mark, remove_mark, set_mark
from fedjoule_proto._wire import Payload, digest_of
from fedjoule_proto.v1.common_pb2 import Failure

FOLDER_NAME = "journal"
_ENTRY_NAME = "run.json"
_LEAST_DEFAULT_CAP_BYTES = 2 * 2**30
_BLOCK_BYTES = 2**20


class Reply(NamedTuple):
    node_id: int
    body: Payload | Failure


def bytes_in(replies: Sequence[Reply]) -> int:
    return sum(len(body) for _, body in replies if not isinstance(body, Failure))


def checksum_of(payload: Payload, so_far: int = 0) -> int:
    for at in range(0, len(payload), _BLOCK_BYTES):
        so_far = zlib.crc32(payload[at : at + _BLOCK_BYTES], so_far)
    return so_far


def is_whole_in(state_dir: Path, run_id: str) -> bool:
    """Whether a run that has had an exchange can be replayed from its start."""
    return (state_dir / FOLDER_NAME / run_id / "1.replies").exists()


class Journal:
    """One file for each exchange holds its small payloads end to end. The ledger indexes them.

    A large one came as a file of its own, which is moved here. Its entry ends with its digest.
    """

    def __init__(self, state_dir: Path, cap_bytes: int | None) -> None:
        """With no `cap_bytes`, the cap follows the disk as it is at the start of each run."""
        self._folder = state_dir / FOLDER_NAME
        self._chosen_cap_bytes = cap_bytes
        self._syncer = Syncer()
        # The runs whose journals no other may displace, with whether each is being written.
        self.live_runs: Callable[[], Mapping[str, bool]] = dict
        # Each run writes from a thread of its own, and one at a time makes room.
        self._making_room = threading.Lock()
        # By run, least recently written first.
        self._used_bytes = {
            folder.name: sum(path.stat().st_size for path in folder.iterdir())
            for folder in sorted(self._folder.glob("*/"), key=lambda path: path.stat().st_mtime)
        }
        self._set_cap()

    def write(self, run_id: str, sequence: int, replies: Sequence[Reply]) -> tuple[str, int]:
        """Return the index and the checksum for the ledger. Raises `OSError`."""
        size = bytes_in(replies)
        with self._making_room:
            self._make_room(run_id, sequence, size)
        path, checksum = self._path(run_id, sequence), 0
        path.parent.mkdir(parents=True, exist_ok=True)
        index: list[tuple[object, ...]] = []
        try:
            with path.open("wb") as file:
                for node_id, body in replies:
                    if isinstance(body, Failure):
                        index.append((node_id, body.code, body.reason, 0))
                    elif isinstance(body, StoredPayload):
                        body.move_to(_own_file(path, node_id))
                        index.append((node_id, None, "", len(body), body.digest))
                    else:
                        file.write(data := bytes(body))
                        checksum = zlib.crc32(data, checksum)
                        index.append((node_id, None, "", len(body)))
        except OSError:
            for written in files_of(path):
                written.unlink()
            raise
        self._used_bytes[run_id] = self._used_bytes.pop(run_id, 0) + size
        return json.dumps(index), checksum

    def read(self, row: ExchangeRow) -> list[Reply]:
        path = self._path(row.run_id, row.sequence)
        replies, at = [], 0
        try:
            # In a journal of version 1 this file holds the large ones too.
            packed = _opened(path)
            if checksum_of(packed) != row.replies_checksum:
                raise _damaged(path)
            for node_id, code, reason, size, *digest in json.loads(row.replies_json):
                body: Payload | Failure = Failure(code=code, reason=reason)
                if digest:
                    body = _opened(own := _own_file(path, node_id))
                    if [digest_of(body)] != digest:
                        raise _damaged(own)
                elif code is None:
                    body, at = packed[at : at + size], at + size
                replies.append(Reply(node_id, body))
        except OSError as error:
            raise FedjouleError(
                f"the run cannot be replayed: {error.filename or path}: {error.strerror}."
            ) from None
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
        return is_whole_in(self._folder.parent, run_id)

    def has_file(self, run_id: str, sequence: int) -> bool:
        return self._path(run_id, sequence).exists()

    def begin(self, run: RunRow, next_sequence: int) -> None:
        """A run starts, or goes on. This waits for the disk. Raises `OSError`."""
        self._set_cap()
        if next_sequence == 1:
            with atomic_write(self._folder / run.run_id / _ENTRY_NAME, syncs=False) as file:
                entry = {"version": 1, "row": run, "checksum": checksums.checksum(RunRow, run)}
                file.write(json.dumps(entry).encode())
            set_mark(self._folder / run.run_id, 0)

    def entries(self) -> Iterator[RunRow]:
        """Each run's own row as it began, without which a repair could not use the rest."""
        for path in self._folder.glob(f"*/{_ENTRY_NAME}"):
            with suppress(OSError, ValueError, KeyError, TypeError):
                entry = json.loads(path.read_bytes())
                if checksums.is_intact(RunRow, entry["row"], entry["checksum"]):
                    yield RunRow(*entry["row"])

    def note_committed(self, run_id: str, sequence: int, reply_bytes: int = 0) -> None:
        """The ledger has this exchange, so its file is final."""
        self._syncer.add(self._path(run_id, sequence), sequence, reply_bytes)

    def synced(self, run_id: str) -> int | None:
        """The last exchange that is surely on the disk. None unless the journal should be whole."""
        return read_mark(self._folder / run_id)

    def has(self, row: ExchangeRow) -> bool:
        """Whether the exchange's files are there, and undamaged."""
        try:
            self.read(row)
        except FedjouleError:
            return False
        return True

    def go_on_after(self, run_id: str, sequence: int) -> None:
        """Drop the files of later exchanges, and sync those up to this one. Raises `OSError`."""
        folder = self._folder / run_id
        if (synced := self.synced(run_id) or 0) > sequence:
            set_mark(folder, sequence)
        for path in folder.iterdir():
            if path.stem.isdecimal() and int(path.stem) > sequence:
                self._used_bytes[run_id] -= path.stat().st_size
                path.unlink()
        for unsynced in range(synced + 1, sequence + 1):
            self.note_committed(run_id, unsynced)

    def used_bytes(self, run_id: str) -> int:
        return self._used_bytes.get(run_id, 0)

    def disk_bytes(self) -> int:
        """The room that the disk has for the journal, with what that holds already."""
        return shutil.disk_usage(self._folder.parent).free + self._total_bytes()

    def room_bytes(self, run_id: str) -> int:
        """The most that this run may keep: what other live runs leave, or else an even share."""
        others = {id: is_written for id, is_written in self.live_runs().items() if id != run_id}
        left_bytes = self.cap_bytes - sum(map(self.used_bytes, others))
        sharers = sum(is_written or self.used_bytes(id) > 0 for id, is_written in others.items())
        return max(left_bytes, self.cap_bytes // (1 + sharers))

    def _total_bytes(self) -> int:
        return sum(self._used_bytes.copy().values())

    def _set_cap(self) -> None:
        chosen, usual = self._chosen_cap_bytes, self.disk_bytes() // 2
        self.cap_bytes = max(usual, _LEAST_DEFAULT_CAP_BYTES) if chosen is None else chosen

    def discard(self, run_id: str) -> None:
        self._used_bytes.pop(run_id, None)
        remove_mark(self._folder / run_id)
        shutil.rmtree(self._folder / run_id, ignore_errors=True)

    def _make_room(self, run_id: str, sequence: int, size: int) -> None:
        # Older runs give way first. Past its room a run keeps only its latest exchange, which is
        # all that it needs to outlive the orchestrator. A run within its share may pass the cap,
        # until the one that has more than its share next writes.
        spared = {run_id, *self.live_runs()}
        for oldest in [other for other in self._used_bytes.copy() if other not in spared]:
            if self._total_bytes() + size > self.cap_bytes:
                self.discard(oldest)
        is_full = self.used_bytes(run_id) + size > self.room_bytes(run_id)
        if is_full or (sequence > 1 and not self.is_whole(run_id)):
            self._used_bytes.pop(run_id, None)
            remove_mark(self._folder / run_id)
            (self._folder / run_id / _ENTRY_NAME).unlink(missing_ok=True)
            for path in (self._folder / run_id).glob("*.repl*"):
                path.unlink()

    def _path(self, run_id: str, sequence: int) -> Path:
        return self._folder / run_id / f"{sequence}.replies"


def _own_file(exchange: Path, node_id: int) -> Path:
    return exchange.with_suffix(f".reply-{node_id}")


def _opened(path: Path) -> StoredPayload:
    return StoredPayload(path.open("rb"), path.stat().st_size, "", path)


def _damaged(path: Path) -> FedjouleError:
    return FedjouleError(f"the run cannot be replayed: {path} is damaged.")
