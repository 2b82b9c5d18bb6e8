"""Find the tensors in a payload, without Flower, which the agent's process does not import.

A payload is Flower's `RecordDict` as a protobuf message, with the arrays' data inside it or after
it. Only NumPy arrays of plain numbers count as tensors. All other bytes are the *skeleton*.
"""

import io
import math
import struct
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Values: TypeAlias = NDArray[Any]
Flat: TypeAlias = "Values | np.flatiter[Values]"
_Span: TypeAlias = tuple[int, int]

_DATA_FOLLOWS = b"\0FJ\x01"
_SIZE = struct.Struct("!Q")
_NPY_MAGIC = np.lib.format.magic(1, 0)
# Field numbers in Flower's recorddict.proto.
_ITEMS, _KEY, _VALUE, _ARRAY_RECORD, _CONFIG_RECORD, _ARRAY_DATA = 1, 1, 2, 2, 4, 4
_FIXED_BYTES = {1: 8, 5: 4}


class Tensor(NamedTuple):
    """An array's values where they lie in a payload, flat and read-only."""

    record: str
    key: str
    shape: tuple[int, ...]
    is_fortran: bool
    offset: int
    values: Values

    @property
    def name(self) -> str:
        return f"{self.record}/{self.key}"

    def in_order(self, *, is_fortran: bool) -> Flat:
        """The values, flat in the given order. Nothing is copied but the slices that are taken."""
        if is_fortran == self.is_fortran:
            return self.values
        shaped = self.values.reshape(self.shape, order="F" if self.is_fortran else "C")
        return (shaped.T if is_fortran else shaped).flat


class Layout:
    """The tensors of `payload`, and the names in it. A malformed payload has neither."""

    def __init__(self, payload: bytes) -> None:
        self.payload = payload
        self.tensors: list[Tensor] = []
        self.record_names: set[str] = set()
        self.config_keys: set[str] = set()
        try:
            self._read()
        except (ValueError, IndexError, KeyError, struct.error):
            self.tensors = []

    def with_values_of(self, payload: bytes) -> "Layout":
        """The layout of a payload with this very skeleton, which need not be parsed again."""
        other = Layout(b"")
        other.payload = payload
        other.record_names, other.config_keys = self.record_names, self.config_keys
        other.tensors = [
            t._replace(values=np.frombuffer(payload, t.values.dtype, len(t.values), t.offset))
            for t in self.tensors
        ]
        return other

    def skeleton(self) -> Iterator[memoryview]:
        """The bytes before each tensor, and those after the last."""
        view, start = memoryview(self.payload), 0
        for tensor in self.tensors:
            yield view[start : tensor.offset]
            start = tensor.offset + tensor.values.nbytes
        yield view[start:]

    def counterparts(self, other: "Layout") -> list[int | None]:
        """For each tensor of `other`, the index here of the one with its name and shape.

        A reply's record may be named unlike the model's, as a `NumPyClient`'s is.
        """
        ours = {tensor.record for tensor in self.tensors}
        theirs = {tensor.record for tensor in other.tensors}
        renamed = {}
        if len(ours - theirs) == len(theirs - ours) == 1:
            renamed = dict(zip(theirs - ours, ours - theirs, strict=True))
        places = {(t.record, t.key, t.shape): index for index, t in enumerate(self.tensors)}
        return [
            places.get((renamed.get(t.record, t.record), t.key, t.shape)) for t in other.tensors
        ]

    def _read(self) -> None:
        payload = self.payload
        head, data_at = (0, len(payload)), None
        if payload.startswith(_DATA_FOLLOWS):
            start = len(_DATA_FOLLOWS) + _SIZE.size
            data_at = start + _SIZE.unpack_from(payload, len(_DATA_FOLLOWS))[0]
            head = start, data_at
        for record, key, (start, end) in self._arrays(head):
            if data_at is not None:
                start, end = data_at, data_at + _SIZE.unpack(payload[start:end])[0]
                data_at = end
            if end > len(payload):
                raise ValueError("the payload is cut short")
            if tensor := _tensor(payload, record, key, start, end):
                self.tensors.append(tensor)

    def _arrays(self, head: _Span) -> Iterator[tuple[str, str, _Span]]:
        for record, fields in _items(self.payload, head):
            self.record_names.add(record)
            if _CONFIG_RECORD in fields:
                self.config_keys.update(
                    key for key, _ in _items(self.payload, fields[_CONFIG_RECORD])
                )
            for key, item in _items(self.payload, fields.get(_ARRAY_RECORD, (0, 0))):
                if data := dict(_fields(self.payload, item[_VALUE])).get(_ARRAY_DATA):
                    yield record, key, data


def split_at_arrays(payload: memoryview) -> list[memoryview]:
    """Its head and each array's data, where those lie apart. Any other payload stays whole."""
    start = len(_DATA_FOLLOWS) + _SIZE.size
    if payload[: len(_DATA_FOLLOWS)] != _DATA_FOLLOWS:
        return [payload[:]]
    try:
        ends = [start + _SIZE.unpack(payload[len(_DATA_FOLLOWS) : start])[0]]
        head = bytes(payload[: ends[0]])
        for _, record in _items(head, (start, ends[0])):
            for _, item in _items(head, record.get(_ARRAY_RECORD, (0, 0))):
                size = dict(_fields(head, item[_VALUE]))[_ARRAY_DATA]
                ends.append(ends[-1] + _SIZE.unpack(head[slice(*size)])[0])
    except (ValueError, IndexError, KeyError, struct.error):
        return [payload[:]]
    if ends[-1] != len(payload):
        return [payload[:]]
    return [payload[start:end] for start, end in pairwise([0, *ends])]


def _items(payload: bytes, span: _Span) -> Iterator[tuple[str, dict[int, _Span]]]:
    for number, item in _fields(payload, span):
        if number == _ITEMS:
            fields = dict(_fields(payload, item))
            yield payload[slice(*fields.get(_KEY, (0, 0)))].decode(), fields


def _fields(payload: bytes, span: _Span) -> Iterator[tuple[int, _Span]]:
    """A protobuf message's strings and inner messages. Parsing it would copy them."""
    at, end = span
    while at < end:
        # Most numbers are one byte, and a call for each would show on small models.
        tag, at = (payload[at], at + 1) if payload[at] < 128 else _varint(payload, at)
        if tag & 7 == 2:
            size, at = (payload[at], at + 1) if payload[at] < 128 else _varint(payload, at)
            if at + size > end:
                raise ValueError("a field is cut short")
            yield tag >> 3, (at, at + size)
            at += size
        else:
            at = at + _FIXED_BYTES[tag & 7] if tag & 7 else _varint(payload, at)[1]


def _varint(payload: bytes, at: int) -> tuple[int, int]:
    number = 0
    for shift in range(0, 70, 7):
        byte = payload[at]
        number |= (byte & 127) << shift
        at += 1
        if byte < 128:
            return number, at
    raise ValueError("a number is too long")


def _tensor(payload: bytes, record: str, key: str, start: int, end: int) -> Tensor | None:
    if not payload.startswith(_NPY_MAGIC, start, end):
        return None
    size_at = start + len(_NPY_MAGIC)
    offset = size_at + 2 + int.from_bytes(payload[size_at : size_at + 2], "little")
    if not (header := _npy_header(payload[size_at:offset])):
        return None
    shape, is_fortran, dtype = header
    count = math.prod(shape)
    if not count or offset + count * dtype.itemsize != end:
        return None
    values = np.frombuffer(payload, dtype, count, offset)
    return Tensor(record, key, shape, is_fortran, offset, values)


@lru_cache(maxsize=1024)
def _npy_header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]] | None:
    try:
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(io.BytesIO(header))
    except Exception:
        # NumPy lets the errors of Python's own parser through.
        return None
    is_plain = dtype.str in DTYPES and all(length >= 0 for length in shape)
    return (shape, is_fortran, dtype) if is_plain else None


# The types of tensors. A frame names one by its place here, so new ones go at the end.
DTYPES = (
    *("<f2", "<f4", "<f8", "<c8", "<c16", "|b1"),
    *("|i1", "<i2", "<i4", "<i8", "|u1", "<u2", "<u4", "<u8"),
)
