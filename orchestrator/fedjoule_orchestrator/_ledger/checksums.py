"""A checksum for each row, since SQLite notices damage to its trees and none to their values."""

import sqlite3
import struct
import zlib
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import compress
from typing import Any, get_args, get_type_hints

import numpy as np

_CRC_BITS = 32
# SQLite stores NaN as NULL.
_ABSENT = -1.2345678901234567e308

# SQLite would store these as bytes, which read back as damage.
for _kind in (np.bool_, np.int32, np.int64, np.float32):
    sqlite3.register_adapter(_kind, _kind.item)


def checksum(kind: type, values: Sequence[Any]) -> int:
    """The same before and after SQLite has stored them. Raises `TypeError` for a wrong type.

    It also says how many fields it covers, so that it holds when a later version appends some.
    """
    is_number, is_text = _sorts_of(kind)
    numbers = [_ABSENT if v is None or v != v else v + 0.0 for v in compress(values, is_number)]
    text = "\x1f".join(["\x1e" if v is None else v for v in compress(values, is_text)])
    return len(values) << _CRC_BITS | zlib.crc32(text.encode(), zlib.crc32(_packed(numbers)))


def is_intact(kind: type, values: Sequence[Any], stored: object) -> bool:
    """With none `stored`, as in version 1 or after an edit in SQL, only types are checked."""
    try:
        if stored is None:
            return bool(checksum(kind, values))
        # Zeros would pass for the checksum of no fields.
        count = stored >> _CRC_BITS if isinstance(stored, int) else 0
        return count > 0 and stored == checksum(kind, values[:count])
    except TypeError:
        return False


def suspect_rows(database: sqlite3.Connection, kind: Any, sql: str) -> Iterator[Sequence[Any]]:
    """The rows of `sql`, less those whose checksum SQLite can confirm, which it does far sooner."""
    numbers, texts = (list(compress(kind._fields, sort)) for sort in _sorts_of(kind))
    # Neither runs any Python, so Ctrl-C cannot be caught in them and taken for damage.
    database.create_function("crc32", 1, zlib.crc32)
    database.create_function("pack", len(numbers), struct.Struct(f"<{len(numbers)}d").pack)
    packed = ", ".join(f"ifnull({name}, :absent)" for name in numbers)
    text = ", ".join(f"ifnull({name}, x'1e')" for name in texts)
    are_texts = " AND ".join(f"typeof({name}) != 'blob'" for name in texts)
    is_confirmed = f"""checksum NOTNULL AND {are_texts}
        AND checksum = :count | crc32(CAST(pack({packed}) || printf(:form, {text}) AS BLOB))"""
    form = "\x1f".join(["%s"] * len(texts))
    values = {"absent": _ABSENT, "count": len(kind._fields) << _CRC_BITS, "form": form}
    try:
        yield from database.execute(f"SELECT * FROM ({sql}) WHERE NOT ({is_confirmed})", values)
    except sqlite3.OperationalError:
        # `pack` has met something that is no number.
        yield from database.execute(sql)


def _packed(numbers: list[float]) -> bytes:
    return struct.pack(f"<{len(numbers)}d", *numbers)


@cache
def _sorts_of(kind: type) -> tuple[list[bool], list[bool]]:
    hints = get_type_hints(kind).values()
    is_number = [bool({int, float, bool} & {hint, *get_args(hint)}) for hint in hints]
    return is_number, [not each for each in is_number]
