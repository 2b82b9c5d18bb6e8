"""A frame is one line of JSON with a "kind", then the raw bytes whose sizes its "blobs" lists.

An app's code is not trusted, so nothing is unpickled here. Released mods speak this format too.
"""

import json
import socket
import threading
from contextlib import suppress
from typing import Any

from fedjoule._buffers import read_bytes

Frame = dict[str, Any]
_VERSION = 1
_ONE_WRITE_BYTES = 256 * 1024


def encode_line(kind: str, **fields: Any) -> bytes:
    return json.dumps({"version": _VERSION, "kind": kind, **fields}).encode() + b"\n"


def decode_line(line: bytes) -> Frame:
    """Raises `EOFError` if the other end has hung up, and `ValueError` if it talks nonsense."""
    if not line.endswith(b"\n"):
        raise EOFError("it hung up")
    frame = json.loads(line)
    if not isinstance(frame, dict) or frame.get("version") != _VERSION or "kind" not in frame:
        raise ValueError("the mod and the agent are of different versions of fedjoule")
    return frame


class Channel:
    """Frames over a local socket. Calls block. Any thread may send, and one may receive."""

    def __init__(self, connection: socket.socket) -> None:
        self._socket, self._incoming = connection, connection.makefile("rb")
        self._sending = threading.Lock()

    def send(self, kind: str, *blobs: bytes | memoryview | list[bytes], **fields: Any) -> None:
        """A list arrives as one blob. That the other end has gone is noticed by receiving."""
        pieces = [blob if isinstance(blob, list) else [blob] for blob in blobs]
        sizes = [sum(map(len, its)) for its in pieces]
        parts = [encode_line(kind, blobs=sizes, **fields), *(p for its in pieces for p in its)]
        with self._sending, suppress(OSError):
            # One write wakes the reader once.
            for part in [b"".join(parts)] if sum(sizes) < _ONE_WRITE_BYTES else parts:
                self._socket.sendall(part)

    def receive(self, timeout_seconds: float | None = None) -> Frame:
        """Raises `TimeoutError`, or `EOFError` if the other end has gone or talks nonsense."""
        try:
            self._socket.settimeout(timeout_seconds)
            frame = decode_line(self._incoming.readline())
            sizes = frame.get("blobs", [])
            frame["blobs"] = [read_bytes(self._incoming, size) for size in sizes]
        except TimeoutError:
            raise
        except (OSError, ValueError) as error:
            raise EOFError(str(error)) from None
        if [len(blob) for blob in frame["blobs"]] != sizes:
            raise EOFError("it hung up")
        return frame

    def hang_up(self) -> None:
        """What has already arrived can still be received."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.hang_up()
        with self._sending:
            self._incoming.close()
            self._socket.close()
