"""The frames that an agent and its training code exchange over a local socket.

Training code is not trusted, so a frame is JSON and opaque bytes: nothing is unpickled.
"""

import asyncio
import io
import json
import struct
from typing import Any, BinaryIO, NamedTuple

_SIZES = struct.Struct("!IQQ")
_PIECE_BYTES = 256 * 1024


class Frame(NamedTuple):
    header: dict[str, Any]
    payload: bytes = b""
    state: bytes = b""

    def parts(self) -> list[bytes]:
        text = json.dumps(self.header).encode()
        sizes = _SIZES.pack(len(text), len(self.payload), len(self.state))
        parts = [part for part in (sizes + text, self.payload, self.state) if part]
        # One write wakes the reader once.
        return [b"".join(parts)] if sum(map(len, parts)) < _PIECE_BYTES else parts


def read_frame(stream: BinaryIO) -> Frame:
    """Raises EOFError when the other end has gone."""

    def exactly(size: int) -> bytes:
        data = stream.read(size)
        if len(data) < size:
            raise EOFError
        return data

    text, payload, state = (exactly(size) for size in _SIZES.unpack(exactly(_SIZES.size)))
    return Frame(json.loads(text), payload, state)


async def receive_frame(reader: asyncio.StreamReader) -> Frame:
    """Raises EOFError when the other end has gone."""
    sizes = _SIZES.unpack(await reader.readexactly(_SIZES.size))
    text, payload, state = [await _receive(reader, size) for size in sizes]
    return Frame(json.loads(text), payload, state)


def send_frame(writer: asyncio.StreamWriter, frame: Frame) -> None:
    for part in frame.parts():
        writer.write(memoryview(part))


async def _receive(reader: asyncio.StreamReader, size: int) -> bytes:
    """In pieces, since `readexactly` would hold a model three times over."""
    buffer = io.BytesIO()
    while missing := size - buffer.tell():
        buffer.write(await reader.readexactly(min(missing, _PIECE_BYTES)))
    return buffer.getvalue()
