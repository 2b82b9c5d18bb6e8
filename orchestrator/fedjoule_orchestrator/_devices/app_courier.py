"""Carry a run's app from its caller to the devices that accept one. It is never run here."""

import asyncio
import logging
import time
from collections.abc import Callable

from fedjoule import FedjouleError, InputError
from fedjoule._text import sanitize_text
from fedjoule_compat._bundle import BundleStore, read_bundle
from fedjoule_orchestrator._devices.connection import Connection
from fedjoule_orchestrator._ledger.rows import AppRow
from fedjoule_orchestrator._ledger.writer import Ledger
from fedjoule_proto._wire import CHUNK_BYTES
from fedjoule_proto.v1 import agent_pb2 as pb
from fedjoule_proto.v1.operator_pb2 import AppWanted, Notice, RunEvent, RunRequest

_log = logging.getLogger(__name__)

FOLDER_NAME = "apps"
_BUNDLES_KEPT = 32
_LONGEST_PROBLEM = 1000


class AppCourier:
    """One for each run. It asks the caller for the bundle when the first device needs it."""

    def __init__(
        self, request: RunRequest, ledger: Ledger, tell_caller: Callable[[RunEvent], None]
    ) -> None:
        self._request, self._ledger, self._tell_caller = request, ledger, tell_caller
        self._store = BundleStore(ledger.state_dir / FOLDER_NAME, _BUNDLES_KEPT)
        self._bundle = b""
        self._app: pb.SentApp | None = None
        # Why there is no bundle, once that is known.
        self._problem = ""
        # By device id: those that wait for the bundle to arrive here, and those that may fetch it.
        self._waiting: dict[str, tuple[Connection, pb.Prepare]] = {}
        self._offered: set[str] = set()
        # A run that goes on keeps its bundle, whatever has become of the caller's folder.
        latest = "run_id = ? AND run_id IN (SELECT run_id FROM runs) ORDER BY rowid DESC LIMIT 1"
        sent = next(ledger.select(AppRow, latest, request.run_id), None)
        self._earlier_digest = sent.digest if sent else ""
        self._sends = request.sends_app or sent is not None
        if sent and (bundle := self._store.get(sent.digest)):
            self._hold(bundle, sent.digest)

    @property
    def is_wanted(self) -> bool:
        return bool(self._waiting)

    def prepare(self, connection: Connection, prepare: pb.Prepare) -> None:
        """Send this, with the app for a device that accepts one."""
        if not (self._sends and connection.registration.accepts_apps) or self._problem:
            connection.send(prepare=prepare)
        elif self._app:
            prepare.app.CopyFrom(self._app)
            self._offered.add(connection.id)
            connection.send(prepare=prepare)
        else:
            if not self._waiting:
                self._tell_caller(RunEvent(app_wanted=AppWanted(run_id=self._request.run_id)))
            self._waiting[connection.id] = connection, prepare

    async def take(self, bundle: bytes, digest: str, operator: str | None) -> None:
        """No device hears of it before the ledger has it. Raises `FedjouleError`."""
        files = await asyncio.to_thread(read_bundle, bundle, digest)
        await asyncio.to_thread(self._store.keep, bundle)
        if not self.is_wanted:
            return
        run_id, app = self._request.run_id, self._request.app
        name, version = sanitize_text(app.name), sanitize_text(app.version)
        row = AppRow(run_id, digest, operator, name, version, len(bundle), time.time())
        self._ledger.commit(row)
        _log.info("run %s: %s sent the app %s", run_id, operator or "a caller", digest)
        text = f"the app's bundle {digest[:12]} has {len(files)} files and {len(bundle):,} bytes"
        is_other = self._earlier_digest not in ("", digest)
        if is_other:
            text += f", and is not {self._earlier_digest[:12]}, with which the run began"
        self._tell_caller(RunEvent(notice=Notice(text=text, is_warning=is_other)))
        self._hold(bundle, digest)
        self._release()

    def give_up(self, problem: str) -> None:
        """There will be no bundle. A device whose own copy has the same code can still train."""
        if self.is_wanted:
            self._problem = "".join(filter(str.isprintable, problem[:_LONGEST_PROBLEM])) or "?"
            self._release()

    def refusal(self, connection: Connection, prepared: pb.Prepared) -> FedjouleError | None:
        """For a device that was to be sent the app, and would train other code or none."""
        is_same = not prepared.error and prepared.app.fingerprint == self._request.app.fingerprint
        if self._problem and connection.registration.accepts_apps and not is_same:
            return InputError(f"device {connection.id!r} needs the run's app, but {self._problem}")
        return None

    def on_fetch(self, connection: Connection, wanted: pb.FetchApp) -> None:
        if self._app and wanted.digest == self._app.digest and connection.id in self._offered:
            start = wanted.offset
            data = self._bundle[start : start + min(wanted.most_bytes, CHUNK_BYTES)]
            connection.send_app_part(pb.AppPart(digest=wanted.digest, offset=start, data=data))

    def close(self) -> None:
        self._waiting.clear()

    def _hold(self, bundle: bytes, digest: str) -> None:
        self._bundle = bundle
        self._app = pb.SentApp(identity=self._request.app, digest=digest, size_bytes=len(bundle))

    def _release(self) -> None:
        waiting, self._waiting = self._waiting, {}
        for connection, prepare in waiting.values():
            self.prepare(connection, prepare)
