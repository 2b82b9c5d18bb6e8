"""A frame: one payload, coded against a base payload that the reader holds.

    mark and version, CRC-32 of the rest, the payload's size, the sizes of two streams, 3 streams

The stream of fields holds the skeleton, and says how each block of each tensor is coded. The
other two hold the values. Whatever a frame claims, reading it takes the payload's size, which the
reader limits, and scratch space for one block.
"""

import struct
import zlib
from collections.abc import Iterator
from enum import IntEnum
from typing import Any

import numpy as np

from fedjoule_proto._codec.layout import DTYPES, Flat, Layout, Tensor, Values
from fedjoule_proto._codec.rounding import (
    Rounded,
    read_rounded,
    read_whole,
    write_rounded,
    write_whole,
)
from fedjoule_proto._codec.streams import (
    WINDOW_BYTES,
    CodecError,
    Piece,
    Reader,
    Writer,
    damaged,
    gather,
)

VERSION = 1
# No plain payload starts like this.
_MARK = b"\0FC"
_CHECK = struct.Struct("<3sBI")
_SIZES = struct.Struct("<QQQ")
# Small enough for the scratch arrays to stay in a core's cache.
BLOCK_VALUES = 2**17


class _Method(IntEnum):
    UNCHANGED = 0
    EXACT = 1
    EXACT_XOR = 2
    ROUNDED = 3
    # Then some values are replaced by exact ones, and none is left negative.
    ROUNDED_POSITIVE = 4


def is_frame(data: Piece) -> bool:
    return data[: len(_MARK)] == _MARK


def other_version(version: int) -> CodecError:
    return CodecError(f"it is coded in format {version}, and this release reads {VERSION}")


def blocks(count: int) -> Iterator[slice]:
    for start in range(0, count, BLOCK_VALUES):
        yield slice(start, min(start + BLOCK_VALUES, count))


def working_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.promote_types(dtype, np.float32)


def block_of(base: "Flat | None", block: slice, dtype: np.dtype[Any]) -> Values:
    """A base's block in a tensor's type. Some strategies send float64 and get float32 back."""
    if base is None:
        return np.zeros(block.stop - block.start, dtype)
    return base[block].astype(dtype, copy=False)


def can_be_base(base: np.dtype[Any], dtype: np.dtype[Any]) -> bool:
    """Other casts differ from one processor to another."""
    return base == dtype or base.kind == dtype.kind == "f"


def bits_of(values: Values) -> Values:
    return values.view(f"u{min(values.itemsize, 8)}")


def moved_block(
    base: Values, difference: Rounded, exact: tuple[Values, Values] | None = None
) -> Values:
    """What a rounded block decodes to. `exact` gives the places and values of a positive one."""
    values = base.astype(working_type(base.dtype))
    difference.add_to(values)
    if exact is not None:
        np.copyto(values, 0, where=values < 0)
        values[exact[0]] = exact[1]
    return values.astype(base.dtype, copy=False)


class FrameWriter:
    """Call `start` for each tensor of `layout` in turn, and then one method for each block."""

    def __init__(self, layout: Layout, base: Layout) -> None:
        self._size = len(layout.payload)
        self._skeleton = layout.skeleton()
        self._fields, self._tokens, self._others = Writer(_known(base)), Writer(), Writer()
        self._fields.numbers(len(layout.tensors))
        self._next_base = 0

    def start(self, tensor: Tensor, base_index: int | None) -> None:
        self._write_skeleton()
        form = DTYPES.index(tensor.values.dtype.str) * 2 + tensor.is_fortran
        # A base mostly follows the last one, and then its count is known too.
        if base_index is None:
            self._fields.numbers(form, 0, len(tensor.values))
        else:
            self._fields.numbers(form, 1 if base_index == self._next_base else base_index + 2)
            self._next_base = base_index + 1

    def unchanged(self) -> None:
        self._fields.numbers(_Method.UNCHANGED)

    def exact(self, values: Values, base: Values | None) -> None:
        """Give `base` only if the reader's has the very same bits."""
        self._fields.numbers(_Method.EXACT if base is None else _Method.EXACT_XOR)
        bits = bits_of(values)
        self._others.planes(bits if base is None else bits ^ bits_of(base))

    def rounded(self, difference: Rounded) -> None:
        self._fields.numbers(_Method.ROUNDED)
        write_rounded(difference, self._fields, self._tokens, self._others)

    def rounded_positive(self, difference: Rounded, places: Values, values: Values) -> None:
        """`values` go to `places` in place of rounded ones."""
        self._fields.numbers(_Method.ROUNDED_POSITIVE)
        write_rounded(difference, self._fields, self._tokens, self._others)
        self._fields.numbers(len(places))
        write_whole(np.diff(places, prepend=0), self._fields, self._others)
        self._others.planes(values)

    def finish(self) -> bytes:
        self._write_skeleton()
        fields, tokens = self._fields.finish(), self._tokens.finish()
        sizes = _SIZES.pack(self._size, sum(map(len, fields)), sum(map(len, tokens)))
        pieces, checksum = [sizes, *fields, *tokens, *self._others.finish()], 0
        for piece in pieces:
            checksum = zlib.crc32(piece, checksum)
        return b"".join([_CHECK.pack(_MARK, VERSION, checksum), *pieces])

    def _write_skeleton(self) -> None:
        piece = next(self._skeleton)
        self._fields.numbers(len(piece))
        self._fields.raw(piece)


def read_frame(frame: Piece, base: Layout, most_bytes: int) -> bytes:
    """The payload. Raises `CodecError` if the frame is damaged, or holds over `most_bytes`."""
    view, start = memoryview(frame), _CHECK.size + _SIZES.size
    if len(view) < start or not is_frame(view):
        raise damaged("the header is cut short")
    _, version, checksum = _CHECK.unpack_from(view)
    if version != VERSION:
        raise other_version(version)
    if zlib.crc32(view[_CHECK.size :]) != checksum:
        raise damaged("the checksum is wrong")
    size, fields_bytes, tokens_bytes = _SIZES.unpack_from(view, _CHECK.size)
    if size > most_bytes:
        raise CodecError(f"it would decode to {size:,} bytes, and the limit is {most_bytes:,}")
    middle, end = start + fields_bytes, start + fields_bytes + tokens_bytes
    streams = Reader(view[start:middle], _known(base)), Reader(view[middle:end]), Reader(view[end:])
    with np.errstate(all="ignore"):
        return gather(_FrameReader(size, base, *streams).pieces(), size)


class _FrameReader:
    def __init__(self, size: int, base: Layout, fields: Reader, tokens: Reader, others: Reader):
        self._left, self._base, self._next_base = size, base, 0
        self._fields, self._tokens, self._others = fields, tokens, others

    def pieces(self) -> Iterator[Piece]:
        # Each tensor has a NumPy header of 64 bytes or more in the skeleton, or 16 from old NumPy.
        for _ in range(self._fields.number(self._left // 16)):
            yield from self._skeleton()
            yield from self._tensor()
        yield from self._skeleton()
        if self._left:
            raise damaged("it is shorter than it says")

    def _skeleton(self) -> Iterator[Piece]:
        size = self._fields.number(self._left)
        self._left -= size
        for block in blocks(size):
            yield self._fields.raw(block.stop - block.start)

    def _tensor(self) -> Iterator[Piece]:
        kind, is_fortran = divmod(self._fields.number(2 * len(DTYPES) - 1), 2)
        dtype, base = np.dtype(DTYPES[kind]), None
        if place := self._fields.number(len(self._base.tensors) + 1):
            index = self._next_base if place == 1 else place - 2
            found = self._base.tensors[index : index + 1]
            if not found or not can_be_base(found[0].values.dtype, dtype):
                raise damaged("it names a tensor that the model lacks")
            base, self._next_base = found[0].in_order(is_fortran=bool(is_fortran)), index + 1
        count = self._fields.number(self._left) if base is None else len(base)
        self._left -= count * dtype.itemsize
        if self._left < 0:
            raise damaged("it is longer than it says")
        for block in blocks(count):
            yield self._block(block_of(base, block, dtype)).view(np.uint8).data

    def _block(self, base: Values) -> Values:
        method = self._fields.number(max(_Method))
        if method == _Method.UNCHANGED:
            return base
        if method >= _Method.ROUNDED:
            if base.dtype.kind != "f":
                raise damaged("it rounds whole numbers")
            difference = read_rounded(len(base), self._fields, self._tokens, self._others)
            is_positive = method == _Method.ROUNDED_POSITIVE
            return moved_block(base, difference, self._exact_values(base) if is_positive else None)
        base_bits = bits_of(base)
        bits = self._others.planes(len(base_bits), base_bits.dtype)
        if method == _Method.EXACT_XOR:
            bits ^= base_bits
        return bits

    def _exact_values(self, base: Values) -> tuple[Values, Values]:
        count = self._fields.number(len(base))
        places = np.cumsum(read_whole(count, self._fields, self._others), dtype=np.int64)
        if count and places[-1] >= len(base):
            raise damaged("a value lies outside its tensor")
        return places, self._others.planes(count, base.dtype)


def _known(base: Layout) -> bytes:
    """The start of the base's skeleton, whose names and shapes a payload mostly repeats."""
    known = bytearray()
    for piece in base.skeleton():
        known += piece[: WINDOW_BYTES // 2 - len(known)]
    return bytes(known)
