"""A download: the frames that take a device from the model that it holds to its message."""

import struct
import zlib
from collections.abc import Sequence
from typing import NamedTuple, Self

from fedjoule_proto._codec.frames import VERSION
from fedjoule_proto._codec.streams import CodecError, Piece, damaged

NO_MODEL = 0
_MARK = b"\0FD"
_HEADER = struct.Struct("<3sB?QI")
_SIZE = struct.Struct("<Q")


def model_id(payload: bytes) -> int:
    """Follows from the bits, so a device whose model went astray counts as holding none."""
    return (len(payload) % 2**31) << 32 | zlib.crc32(payload)


def is_download(data: bytes) -> bool:
    return data.startswith(_MARK)


class Download(NamedTuple):
    """The parts of a download.

    Attributes:
        start: the id of the model that the first frame is coded against.
        steps: frames that lead to the shared model, which the device then holds.
        own: a last frame that leads on to this device's message, or nothing if that is the same.
        is_exact: whether the message is the strategy's own, and not a rounded one.
    """

    start: int
    steps: Sequence[Piece]
    own: Piece
    is_exact: bool

    def pack(self) -> bytes:
        frames = [*self.steps, self.own]
        header = _HEADER.pack(_MARK, VERSION, self.is_exact, self.start, len(frames))
        return b"".join([header, *(_SIZE.pack(len(frame)) for frame in frames), *frames])

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        try:
            _, version, is_exact, start, count = _HEADER.unpack_from(data)
            sizes = struct.unpack_from(f"<{count}Q", data, _HEADER.size)
        except struct.error:
            raise damaged("the header is cut short") from None
        if version != VERSION:
            raise CodecError(f"it is coded in format {version}, and this release reads {VERSION}")
        at, frames = _HEADER.size + count * _SIZE.size, []
        if not sizes or at + sum(sizes) != len(data):
            raise damaged("it is not as long as its frames")
        for size in sizes:
            frames.append(memoryview(data)[at : at + size])
            at += size
        return cls(start, frames[:-1], frames[-1], is_exact)
