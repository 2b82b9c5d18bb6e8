"""Read a text file of bounded size in whatever encoding it was saved in, and write one safely."""

import codecs
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO, TypeAlias

from fedjoule._atomic import atomic_write
from fedjoule._errors import InputError
from fedjoule._inputs.faults import Faults

PathLike: TypeAlias = str | os.PathLike[str]

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_BLOCK_BYTES = 2**20


def read_encoded(path: PathLike, max_bytes: int, faults: Faults) -> tuple[bytes, str]:
    """The file's bytes, and an encoding that is sure to decode them."""
    too_large = f"the file is larger than the limit of {max_bytes // 2**20:,} MiB"
    try:
        with Path(path).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            if size > max_bytes:
                raise faults.fatal("", too_large)
            # A pipe has no size.
            data = file.read(size or max_bytes + 1)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise faults.fatal("", f"cannot be read: {cause}. Check the path") from None
    if len(data) > max_bytes:
        raise faults.fatal("", too_large)
    if data.startswith(_WORKBOOKS):
        raise faults.fatal("", "this is a workbook or an archive. Save it as plain text (CSV)")
    for encoding in _candidate_encodings(data):
        if _is_text(data, encoding):
            return data, encoding
    raise faults.fatal("", "this is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8")


@contextmanager
def replacing(path: PathLike) -> Iterator[TextIO]:
    """Write a UTF-8 file that takes the place of `path` only once it is complete."""
    target = Path(path)
    try:
        # A pipe or a device cannot be replaced, only written to.
        in_place = target.exists() and not target.is_file()
        with target.open("wb") if in_place else atomic_write(target.resolve()) as file:
            text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
            yield text
            text.detach()
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}. Check the path.") from None


def _candidate_encodings(data: bytes) -> tuple[str, ...]:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return (encoding,)
    start = data[:4096]
    if b"\0" in start:
        return ("utf-16-be",) if start[::2].count(0) > start[1::2].count(0) else ("utf-16-le",)
    return ("utf-8", "cp1252")


def _is_text(data: bytes, encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for start in range(0, len(data), _BLOCK_BYTES):
            if "\0" in decoder.decode(data[start : start + _BLOCK_BYTES]):
                return False
        decoder.decode(b"", final=True)
    except UnicodeError:
        return False
    return True
