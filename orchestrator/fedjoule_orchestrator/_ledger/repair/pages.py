"""Read records straight from the pages of a file that SQLite gives up on.

SQLite stops at the first fault on the way down a tree, and its own `.recover` is not in Python's
module. Each page is read here by itself, so only damaged ones are lost. The format is at
https://www.sqlite.org/fileformat.html.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, BinaryIO, NamedTuple

from fedjoule_orchestrator._ledger.damage import PAGE_BYTES

_TABLE_LEAF, _INDEX_LEAF, _INDEX_BRANCH = 13, 10, 2
_LOG_HEADER_BYTES, _FRAME_HEADER_BYTES = 32, 24
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}
_CONSTANTS = {0: None, 8: 0, 9: 1}
_FAULTS = (IndexError, ValueError, struct.error)


class Record(NamedTuple):
    # None in an index, and in a table WITHOUT ROWID.
    rowid: int | None
    values: list[Any]


class Pages:
    """A database, with the commits of its write-ahead log laid over it."""

    def __init__(self, file: BinaryIO, log: BinaryIO) -> None:
        self._file, self._log = file, log
        self._places_in_log = _committed_pages(log)
        self._in_file = -(-file.seek(0, 2) // PAGE_BYTES)

    def records(self) -> Iterator[Record]:
        """Every one that can be made out. Whether it is right is for the caller to check."""
        numbers = {*range(2, self._in_file + 1), *self._places_in_log} - {1} - self._free_pages()
        for page in map(self._page, sorted(numbers)):
            if page[0] not in (_TABLE_LEAF, _INDEX_LEAF, _INDEX_BRANCH):
                continue
            first = 12 if page[0] == _INDEX_BRANCH else 8
            for at in range(first, min(first + 2 * _number(page[3:5]), PAGE_BYTES), 2):
                with suppress(*_FAULTS):
                    yield self._cell(page, _number(page[at : at + 2]))

    def _page(self, number: int) -> bytes:
        source = self._log if number in self._places_in_log else self._file
        source.seek(self._places_in_log.get(number, max(number - 1, 0) * PAGE_BYTES))
        return source.read(PAGE_BYTES).ljust(PAGE_BYTES, b"\0")

    def _free_pages(self) -> set[int]:
        """They may still hold runs that were pruned."""
        free, header = set[int](), self._page(1)
        trunk = _number(header[32:36]) if _number(header[36:40]) else 0
        while trunk and trunk not in free and len(free) < _number(header[36:40]):
            page = self._page(trunk)
            if (count := _number(page[4:8])) > PAGE_BYTES // 4 - 2:
                break
            free |= {trunk, *struct.unpack_from(f">{count}I", page, 8)}
            trunk = _number(page[:4])
        return free

    def _cell(self, page: bytes, at: int) -> Record:
        size, at = _varint(page, at + 4 * (page[0] == _INDEX_BRANCH))
        rowid, most = None, (PAGE_BYTES - 12) * 64 // 255 - 23
        if page[0] == _TABLE_LEAF:
            (rowid, at), most = _varint(page, at), PAGE_BYTES - 35
        # So much of a long record stays in its page, and a chain of other pages has the rest.
        least = (PAGE_BYTES - 12) * 32 // 255 - 23
        local = size if size <= most else least + (size - least) % (PAGE_BYTES - 4)
        local = local if local <= most else least
        payload, seen = bytearray(page[at : at + local]), {0}
        following = _number(page[at + local : at + local + 4])
        while len(payload) < size and following not in seen:
            seen.add(following)
            page = self._page(following)
            following, payload[len(payload) :] = _number(page[:4]), page[4:]
        return Record(rowid, _values(bytes(payload[:size])))


def _committed_pages(log: BinaryIO) -> dict[int, int]:
    """Where the latest version of each page starts. Frames with other salts are stale."""
    salts, committed, pending = log.read(_LOG_HEADER_BYTES)[16:24], dict[int, int](), {}
    while len(frame := log.read(_FRAME_HEADER_BYTES + PAGE_BYTES)) > _FRAME_HEADER_BYTES:
        if frame[8:16] != salts or len(frame) < _FRAME_HEADER_BYTES + PAGE_BYTES:
            break
        pending[_number(frame[:4])] = log.tell() - PAGE_BYTES
        if _number(frame[4:8]):
            committed |= pending
            pending.clear()
    return committed


def _values(payload: bytes) -> list[Any]:
    header_bytes, at = _varint(payload, 0)
    values: list[Any] = []
    start = header_bytes
    while at < header_bytes:
        code, at = _varint(payload, at)
        if code in _CONSTANTS:
            values.append(_CONSTANTS[code])
            continue
        size = 8 if code == 7 else _INTEGER_BYTES.get(code, (code - 13) // 2)
        data, start = payload[start : start + size], start + size
        if code == 7:
            values.append(struct.unpack(">d", data)[0])
        elif code in _INTEGER_BYTES:
            values.append(int.from_bytes(data, signed=True))
        elif code >= 13 and code % 2:
            values.append(data.decode())
        else:
            raise ValueError("a ledger holds no blobs")
    if start != len(payload):
        raise ValueError("the values do not fill the record")
    return values


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """The value, and where the next thing starts. No number in a ledger takes a ninth byte."""
    value = 0
    for place in range(at, at + 8):
        value = value << 7 | data[place] & 0x7F
        if data[place] < 0x80:
            return value, place + 1
    raise ValueError("too long a number")


def _number(data: bytes) -> int:
    return int.from_bytes(data)
