"""A download: the frames that take a device from the model that it holds to its message."""

import struct
import zlib
from collections.abc import Sequence
from typing import NamedTuple, Self

from fedjoule_proto._codec.frames import VERSION, other_version
from fedjoule_proto._codec.streams import Piece, damaged

NO_MODEL = 0
_MARK = b"\0FD"
_HEADER = struct.Struct("<3sB?QI")
_STEP = struct.Struct("<QQ")


def model_id(payload: bytes) -> int:
    """Follows from the bits, so a device whose model went astray counts as holding none."""
    return (len(payload) % 2**31) << 32 | zlib.crc32(payload)


def is_download(data: bytes) -> bool:
    return data.startswith(_MARK)


class Step(NamedTuple):
    """A frame, and the id of the model that it is coded against."""

    start: int
    frame: Piece


class Download(NamedTuple):
    """The parts of a download.

    Attributes:
        steps: frames that lead to the shared model, which the device then holds.
        model: that model's id, or `NO_MODEL` if the message does without one.
        own: a last frame that leads on to this device's message, or nothing if that is the same.
        is_exact: whether the message is the strategy's own, and not a rounded one.
    """

    steps: Sequence[Step]
    model: int
    own: Piece
    is_exact: bool

    def pack(self) -> bytes:
        header = _HEADER.pack(_MARK, VERSION, self.is_exact, self.model, len(self.steps))
        table = [_STEP.pack(start, len(frame)) for start, frame in self.steps]
        return b"".join([header, *table, *(frame for _, frame in self.steps), self.own])

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        try:
            _, version, is_exact, model, count = _HEADER.unpack_from(data)
            if version != VERSION:
                raise other_version(version)
            table = [_STEP.unpack_from(data, _HEADER.size + i * _STEP.size) for i in range(count)]
        except struct.error:
            raise damaged("the header is cut short") from None
        at, steps = _HEADER.size + count * _STEP.size, []
        for start, size in table:
            steps.append(Step(start, memoryview(data)[at : at + size]))
            at += size
        return cls(steps, model, memoryview(data)[at:], is_exact)
