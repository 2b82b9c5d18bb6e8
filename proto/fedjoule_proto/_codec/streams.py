"""Zstandard streams of numbers and arrays, which are read back in bounded pieces."""

import io
import struct
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import zstandard
from numpy.typing import DTypeLike

from fedjoule import FedjouleError
from fedjoule_proto._codec.layout import Values

Piece: TypeAlias = bytes | memoryview

WINDOW_BYTES = 2**17
_FLOAT = struct.Struct("<d")
# From this size a piece earns a Huffman table of its own.
_OWN_TABLE_BYTES = 1024


class CodecError(FedjouleError, ValueError):
    """Coded bytes cannot be used. The message continues "it was dropped because"."""


def damaged(detail: str) -> CodecError:
    return CodecError(f"its coded bytes are damaged ({detail})")


def _parameters(**search: int) -> zstandard.ZstdCompressionParameters:
    return zstandard.ZstdCompressionParameters(
        window_log=WINDOW_BYTES.bit_length() - 1,
        strategy=zstandard.STRATEGY_FAST,
        format=zstandard.FORMAT_ZSTD1_MAGICLESS,
        **search,
    )


_FOR_TEXT = _parameters(hash_log=14, min_match=4)
# Chance repeats in noise cost more than their Huffman codes, so hardly any are looked for.
_FOR_NOISE = _parameters(hash_log=6, min_match=7)


def _dictionary(known: bytes) -> dict[str, Any]:
    raw = zstandard.DICT_TYPE_RAWCONTENT
    return {"dict_data": zstandard.ZstdCompressionDict(known, raw)} if known else {}


class Writer:
    """One stream. `known` is text that the reader has too, or None for a stream of noise."""

    def __init__(self, known: bytes | None = None) -> None:
        self._stream = zstandard.ZstdCompressor(
            compression_params=_FOR_NOISE if known is None else _FOR_TEXT,
            **_dictionary(known or b""),
        ).compressobj()
        self._pieces: list[bytes] = []
        self._small = bytearray()

    def raw(self, piece: Piece) -> None:
        if len(piece) < _OWN_TABLE_BYTES:
            self._small += piece
            return
        self._pieces += self._stream.compress(self._small), self._stream.compress(piece)
        self._pieces.append(self._stream.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK))
        self._small = bytearray()

    def numbers(self, *numbers: int) -> None:
        self.raw(pack_numbers(numbers))

    def real(self, number: float) -> None:
        self.raw(_FLOAT.pack(number))

    def planes(self, values: Values) -> None:
        """All first bytes, then all second bytes and so on, since each kind has its own odds."""
        for plane in values.view(np.uint8).reshape(-1, values.itemsize).T:
            self.raw(np.ascontiguousarray(plane).data)

    def finish(self) -> list[bytes]:
        if not self._pieces and not self._small:
            return []
        return [*self._pieces, self._stream.compress(self._small), self._stream.flush()]


class Reader:
    """Reads what a `Writer` wrote. It holds no more than is asked for, and one window."""

    def __init__(self, data: Piece, known: bytes = b"") -> None:
        self._stream = zstandard.ZstdDecompressor(
            max_window_size=WINDOW_BYTES,
            format=zstandard.FORMAT_ZSTD1_MAGICLESS,
            **_dictionary(known),
        ).stream_reader(data)  # type: ignore[arg-type]

    def raw(self, size: int) -> bytes:
        try:
            piece = self._stream.read(size)
        except zstandard.ZstdError as error:
            raise damaged(str(error)) from None
        if len(piece) != size:
            raise damaged("a stream ends early")
        return piece

    def number(self, most: int) -> int:
        number = 0
        for shift in range(0, 70, 7):
            [byte] = self.raw(1)
            number |= (byte & 127) << shift
            if byte < 128 and number <= most:
                return number
            if byte < 128:
                break
        raise damaged("a number is out of range")

    def real(self) -> float:
        return float(_FLOAT.unpack(self.raw(_FLOAT.size))[0])

    def planes(self, count: int, dtype: DTypeLike) -> Values:
        values = np.empty(count, dtype)
        for plane in values.view(np.uint8).reshape(-1, values.itemsize).T:
            plane[:] = np.frombuffer(self.raw(count), np.uint8)
        return values


def pack_numbers(numbers: Iterable[int]) -> bytes:
    packed = bytearray()
    for number in numbers:
        while number > 127:
            packed.append(number & 127 | 128)
            number >>= 7
        packed.append(number)
    return bytes(packed)


def gather(pieces: Iterable[Piece], size: int) -> bytes:
    """Join pieces of `size` bytes in all. `bytes.join` would hold them all beside the result."""
    buffer = io.BytesIO()
    if size:
        buffer.seek(size - 1)
        buffer.write(b"\0")
        buffer.seek(0)
    for piece in pieces:
        buffer.write(piece)
    return buffer.getvalue()
