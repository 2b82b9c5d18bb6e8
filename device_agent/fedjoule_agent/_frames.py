"""The frames that an agent and its training code exchange over a local socket.

Training code is not trusted, so a frame is JSON and opaque bytes: nothing is unpickled.
"""

import asyncio
import json
import struct
from typing import Any, BinaryIO, NamedTuple

_SIZES = struct.Struct("!IQQ")


class Frame(NamedTuple):
    header: dict[str, Any]
    payload: bytes = b""
    state: bytes = b""

    def parts(self) -> list[bytes]:
        text = json.dumps(self.header).encode()
        sizes = _SIZES.pack(len(text), len(self.payload), len(self.state))
        return [part for part in (sizes + text, self.payload, self.state) if part]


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
    text, payload, state = [await reader.readexactly(size) for size in sizes]
    return Frame(json.loads(text), payload, state)


def send_frame(writer: asyncio.StreamWriter, frame: Frame) -> None:
    for part in frame.parts():
        writer.write(part)
