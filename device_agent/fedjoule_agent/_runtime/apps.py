"""Where a run's app comes from. `fedjoule-agent run` chooses once, and no message can change it."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from fedjoule import InputError
from fedjoule._text import sanitize_text
from fedjoule_agent._hardware.hardware import SentFolder
from fedjoule_agent._runtime.app_download import AppDownload
from fedjoule_agent._runtime.controls import Controls
from fedjoule_agent._runtime.link import Link
from fedjoule_agent._trainers import AppCache, AppEnvironment, SwitchingWorker, Trainer, Worker
from fedjoule_compat._bundle import check_announced, read_bundle
from fedjoule_proto._wire import describe_app, specs_to_wire
from fedjoule_proto.v1.agent_pb2 import AppSpecs, Prepare, ToAgent
from fedjoule_proto.v1.common_pb2 import AppIdentity

_log = logging.getLogger(__name__)

# A caller that has only lost the orchestrator is back by then, and finds the app still warm.
_LINGERING_SECONDS = 60.0
_BUNDLE_ADVICE = (
    "A device installs nothing, and gets only the files that `flwr build` bundles: no data, "
    "no links, and nothing that .gitignore names."
)


class OwnApp:
    """Only what the device's owner has put there. It neither asks for a bundle nor keeps one."""

    accepts_apps = False

    def __init__(self, trainer: Trainer) -> None:
        self.trainer = trainer

    async def prepare(self, run: Prepare, link: Link) -> None:
        """Raises `InputError`."""
        await self.trainer.prepare(run)

    def receive(self, message: ToAgent, link: Link) -> None: ...

    async def end_run(self, *, is_completed: bool) -> None: ...


class AcceptedApps(OwnApp):
    """The app that a run sends, or the device's own for a run that sends none."""

    accepts_apps = True
    trainer: SwitchingWorker

    def __init__(self, trainer: SwitchingWorker, cache: AppCache, controls: Controls) -> None:
        super().__init__(trainer)
        self._cache, self._controls = cache, controls
        # The run and the digest of the bundle in use.
        self._in_use: tuple[str, str] | None = None
        self._download: AppDownload | None = None
        self._turn = asyncio.Lock()
        self._preparing: asyncio.Task[object] | None = None
        self._unloading: asyncio.Task[None] | None = None
        self._describing: set[asyncio.Task[None]] = set()

    async def prepare(self, run: Prepare, link: Link) -> None:
        async with self._superseding():
            if not run.HasField("app"):
                await self._use_own()
                await self.trainer.prepare(run)
                return
            if self._in_use != (run.run_id, run.app.digest):
                await self._use_own()
                await self._use_sent(run, link)
            try:
                await self.trainer.prepare(run)
            except InputError as error:
                await self._use_own()
                raise InputError(self._explain(str(error))) from None

    def receive(self, message: ToAgent, link: Link) -> None:
        if message.HasField("describe_for_app"):
            job = asyncio.create_task(self._describe(message.describe_for_app, link))
            self._describing.add(job)
            job.add_done_callback(self._describing.discard)
        elif self._download:
            self._download.receive(message.app_part)

    async def end_run(self, *, is_completed: bool) -> None:
        was_loading = self._stop_preparing()
        async with self._turn:
            if is_completed or was_loading:
                await self._use_own()
            elif self._in_use:
                self._unloading = asyncio.create_task(self._unload_later())

    def _explain(self, failure: str) -> str:
        """With the paths that the operator knows, which also keeps it short enough to be shown."""
        failure = self._cache.without_folders(failure).rstrip(".")
        lacks_a_file = "ImportError" in failure or "NotFoundError" in failure
        return f"{failure}. {_BUNDLE_ADVICE}" if lacks_a_file else f"{failure}."

    async def _describe(self, app: AppIdentity, link: Link) -> None:
        specs = await self._controls.call(self._controls.hardware.specs_for_app, app)
        link.send(app_specs=AppSpecs(fingerprint=app.fingerprint, specs=specs_to_wire(specs)))

    async def _unload_later(self) -> None:
        """The run may be resumed, so its `context.state` stays, but its code stops running."""
        await asyncio.sleep(_LINGERING_SECONDS)
        async with self._turn:
            await self.trainer.close()

    @asynccontextmanager
    async def _superseding(self) -> AsyncIterator[None]:
        """An app that hangs while it is imported must not keep the device from later runs."""
        self._stop_preparing()
        self._preparing = task = asyncio.current_task()
        try:
            async with self._turn:
                yield
        finally:
            if self._preparing is task:
                self._preparing = None

    def _stop_preparing(self) -> bool:
        if self._unloading:
            self._unloading.cancel()
        task, self._preparing = self._preparing, None
        return bool(task and task.cancel())

    async def _use_sent(self, run: Prepare, link: Link) -> None:
        app, files = run.app, await self._files(run, link)
        # Marked first, so that a cancellation from here on still leaves something to undo.
        self._in_use = run.run_id, ""
        if await self.trainer.has_own_copy(app.identity, files):
            _log.info("this device's own app is the same, so it trains in its own folder")
        else:
            app_dir = await asyncio.to_thread(self._cache.unpack, files, app.digest)
            await self.trainer.use(app_dir, app.identity)
            await self._follow(SentFolder(app.identity, app_dir))
        self._in_use = run.run_id, app.digest

    async def _files(self, run: Prepare, link: Link) -> dict[str, bytes]:
        """From the cache, or else from the orchestrator. Only a sound bundle is kept."""
        app, bundles = run.app, self._cache.bundles
        check_announced(app.digest, app.size_bytes)
        name = f"{sanitize_text(describe_app(app.identity))} in the bundle {app.digest}"
        if bundle := await asyncio.to_thread(bundles.get, app.digest):
            _log.info("the run's app is %s, which is in the cache", name)
            return await asyncio.to_thread(read_bundle, bundle, app.digest)
        _log.info("the run's app is %s; fetching its %s bytes", name, f"{app.size_bytes:,}")
        if not (self._download and self._download.app == app):
            self._download = AppDownload(app)
        try:
            bundle = await self._download.fetch(link, run.run_id)
        except InputError:
            self._download = None
            raise
        self._download = None
        files = await asyncio.to_thread(read_bundle, bundle, app.digest)
        await asyncio.to_thread(bundles.keep, bundle)
        return files

    async def _use_own(self) -> None:
        if self._in_use:
            self._in_use = "", ""
            await self.trainer.use_own()
            await self._follow(None)
            with suppress(OSError):
                await asyncio.to_thread(self._cache.clear)
            self._in_use = None

    async def _follow(self, sent: SentFolder | None) -> None:
        """Speeds and powers hold for one app."""
        controls = self._controls
        await controls.call(controls.hardware.follow_app, sent)
        controls.learning.start_over()
        controls.specs = await controls.call(controls.hardware.reported_specs)


def accept_apps_in(
    folder: Path,
    environment: AppEnvironment,
    worker_for: Callable[[Path], Worker],
    own_dir: Path | None,
    controls: Controls,
) -> AcceptedApps:
    """Raises `InputError` if no app that is unpacked in this folder could be run."""
    cache = AppCache(folder)
    if not environment.can_enter(cache.folder):
        raise InputError(
            f"--accept-apps: the training user cannot enter {cache.folder}. Set state_dir to a "
            "folder that it can, such as /var/lib/fedjoule-agent."
        )
    return AcceptedApps(SwitchingWorker(worker_for, own_dir), cache, controls)
