"""Zstandard streams of numbers and arrays, which are read back in bounded pieces."""

import struct
import sys
from collections.abc import Iterable
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from fedjoule import FedjouleError
from fedjoule._buffers import blank_buffer
from fedjoule_proto._codec.layout import Values

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    import backports.zstd as zstd

Piece: TypeAlias = bytes | memoryview

_WINDOW_LOG = 17
WINDOW_BYTES = 2**_WINDOW_LOG
_FLOAT = struct.Struct("<d")
# From this size a piece earns a Huffman table of its own.
_OWN_TABLE_BYTES = 1024


class CodecError(FedjouleError, ValueError):
    """Coded bytes cannot be used. The message continues "it was dropped because"."""


def damaged(detail: str) -> CodecError:
    return CodecError(f"its coded bytes are damaged ({detail})")


_Parameter = zstd.CompressionParameter
_FOR_TEXT: dict[int, int] = {
    _Parameter.window_log: _WINDOW_LOG,
    _Parameter.strategy: zstd.Strategy.fast,
    _Parameter.hash_log: 13,
    _Parameter.min_match: 4,
}
# Chance repeats in noise cost more than their Huffman codes, so hardly any are looked for.
_FOR_NOISE = _FOR_TEXT | {_Parameter.hash_log: 6, _Parameter.min_match: 7}
_FOR_READING: dict[int, int] = {zstd.DecompressionParameter.window_log_max: _WINDOW_LOG}


def _dictionary(known: bytes | None) -> "tuple[zstd.ZstdDict, int] | None":
    # Zstandard takes no shorter one.
    return zstd.ZstdDict(known, is_raw=True).as_prefix if known and len(known) >= 8 else None


class Writer:
    """One stream. `known` is text that the reader has too, or None for a stream of noise."""

    def __init__(self, known: bytes | None = None) -> None:
        options = _FOR_NOISE if known is None else _FOR_TEXT
        self._stream = zstd.ZstdCompressor(options=options, zstd_dict=_dictionary(known))
        self._pieces: list[bytes] = []
        self._small = bytearray()

    def raw(self, piece: Piece) -> None:
        if len(piece) < _OWN_TABLE_BYTES:
            self._small += piece
            return
        self._pieces.append(self._stream.compress(self._small))
        self._pieces.append(self._stream.compress(piece, zstd.ZstdCompressor.FLUSH_BLOCK))
        self._small = bytearray()

    def numbers(self, *numbers: int) -> None:
        for number in numbers:
            while number > 127:
                self._small.append(number & 127 | 128)
                number >>= 7
            self._small.append(number)

    def real(self, number: float) -> None:
        self.raw(_FLOAT.pack(number))

    def planes(self, values: Values) -> None:
        """All first bytes, then all second bytes and so on, since each kind has its own odds."""
        data, width = values.view(np.uint8), values.itemsize
        for first in range(width):
            self.raw(np.ascontiguousarray(data[first::width]).data)

    def finish(self) -> list[bytes]:
        if not self._pieces and not self._small:
            return []
        return [*self._pieces, self._stream.compress(self._small, zstd.ZstdCompressor.FLUSH_FRAME)]


class Reader:
    """Reads what a `Writer` wrote. It holds no more than is asked for, and one window."""

    def __init__(self, data: Piece, known: bytes = b"") -> None:
        self._data, self._known = memoryview(data), known

    @cached_property
    def _stream(self) -> "zstd.ZstdDecompressor":
        return zstd.ZstdDecompressor(_dictionary(self._known), _FOR_READING)

    def raw(self, size: int) -> bytes:
        stream, pieces = self._stream, []
        while size:
            # In slices, since it copies whatever it is given and does not use.
            fed_bytes = WINDOW_BYTES if stream.needs_input else 0
            fed, self._data = self._data[:fed_bytes], self._data[fed_bytes:]
            try:
                piece = b"" if stream.eof else stream.decompress(fed, size)
            except zstd.ZstdError as error:
                raise damaged(str(error)) from None
            if not piece and not fed and (stream.eof or not self._data):
                raise damaged("a stream ends early")
            pieces.append(piece)
            size -= len(piece)
        return b"".join(pieces)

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


def gather(pieces: Iterable[Piece], size: int) -> bytes:
    """Join pieces of `size` bytes in all. `bytes.join` would hold them all beside the result."""
    buffer = blank_buffer(size)
    buffer.writelines(pieces)
    return buffer.getvalue()
