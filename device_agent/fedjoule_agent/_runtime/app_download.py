"""Fetch a bundle over the agent's own stream."""

import asyncio
import time

from fedjoule_agent._runtime.link import Link
from fedjoule_compat._bundle import BundleError, check_announced
from fedjoule_proto._wire import CHUNK_BYTES
from fedjoule_proto.v1.agent_pb2 import AppPart, FetchApp, SentApp

_LEAST_PART_BYTES = 4 * 1024
# Leases wait behind a part, so parts grow only while they take less than this share of one.
_SHARE_OF_LEASE = 0.125


class AppDownload:
    """One part at a time. What has arrived stays, so a new connection goes on from there."""

    def __init__(self, app: SentApp) -> None:
        """Raises `BundleError` for one that is too large."""
        check_announced(app.digest, app.size_bytes)
        self.app = app
        self._data = bytearray()
        self._parts: asyncio.Queue[bytes] = asyncio.Queue(1)

    def receive(self, part: AppPart) -> None:
        is_next = (part.digest, part.offset) == (self.app.digest, len(self._data))
        if is_next and self._parts.empty():
            self._parts.put_nowait(part.data)

    async def fetch(self, link: Link, run_id: str) -> bytes:
        """The bundle, not yet checked. Raises `BundleError`."""
        part_bytes, digest = _LEAST_PART_BYTES, self.app.digest
        while (left_bytes := self.app.size_bytes - len(self._data)) > 0:
            asked_at, offset = time.monotonic(), len(self._data)
            link.send(
                fetch_app=FetchApp(
                    run_id=run_id, digest=digest, offset=offset, most_bytes=part_bytes
                )
            )
            if not 0 < len(data := await self._parts.get()) <= left_bytes:
                raise BundleError("it does not have the size that was announced")
            self._data += data
            is_quick = time.monotonic() - asked_at < _SHARE_OF_LEASE * link.lease_seconds
            part_bytes = 2 * part_bytes if is_quick else part_bytes // 2
            part_bytes = min(max(part_bytes, _LEAST_PART_BYTES), CHUNK_BYTES)
        return bytes(self._data)
