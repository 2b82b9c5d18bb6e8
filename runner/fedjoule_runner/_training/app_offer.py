"""The caller's part in sending its app to the devices that accept one."""

import time
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path

from fedjoule import FedjouleError, InputError
from fedjoule_compat._bundle import digest_of_bundle
from fedjoule_compat._bundle.building import AppSnapshot
from fedjoule_compat._flower import FlowerApp
from fedjoule_proto._channels import Endpoint, UnreachableError
from fedjoule_proto._wire import BULK_CHUNK_BYTES, chunk_messages
from fedjoule_proto.v1 import operator_pb2 as pb

OnEvent = Callable[[pb.RunEvent], None]

_ATTEMPTS = 3
_RETRY_SECONDS = 0.25


def offer_app(
    app: FlowerApp, request: pb.RunRequest, endpoint: Endpoint, on_event: OnEvent
) -> OnEvent:
    """Mark the request, and return the listener for its session.

    No code leaves this machine until the orchestrator asks, for a device that accepts apps.
    """
    request.sends_app = True
    return _Offer(app.directory, endpoint, on_event).hear


class _Offer:
    def __init__(self, directory: Path, endpoint: Endpoint, on_event: OnEvent) -> None:
        self._snapshot = AppSnapshot(directory)
        self._endpoint, self._on_event = endpoint, on_event

    def hear(self, event: pb.RunEvent) -> None:
        if event.HasField("app_wanted"):
            self._send(event.app_wanted.run_id)
        else:
            self._on_event(event)

    @cached_property
    def _bundle(self) -> bytes:
        return self._snapshot.bundle()

    def _send(self, run_id: str) -> None:
        header = pb.AppUpload.Header(run_id=run_id)
        try:
            bundle = self._bundle
            header.digest, header.size_bytes = digest_of_bundle(bundle), len(bundle)
        except InputError as error:
            # A file's name need not be UTF-8, as text on the wire must.
            bundle, header.problem = b"", str(error).encode(errors="replace").decode()

        def parts() -> Iterator[pb.AppUpload]:
            yield pb.AppUpload(header=header)
            yield from chunk_messages(pb.AppUpload, bundle, BULK_CHUNK_BYTES)

        for _ in range(_ATTEMPTS):
            try:
                self._endpoint.ask(lambda stub: stub.SendApp(parts()))
            except UnreachableError:
                # If the orchestrator itself has gone, the next one asks again.
                time.sleep(_RETRY_SECONDS)
                continue
            except FedjouleError:
                # The run is told why, and decides whether it can do without.
                pass
            return
