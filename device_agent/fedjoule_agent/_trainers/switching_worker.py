"""The trainer of a device that accepts apps: a sent app while its run lasts, or else its own."""

import asyncio
from collections.abc import Callable, Mapping
from pathlib import Path

from fedjoule import InputError
from fedjoule_agent._trainers.trainer import OnProgress, Reply, TaskError, Trainer
from fedjoule_agent._trainers.worker import Worker
from fedjoule_compat._bundle import is_in_folder
from fedjoule_proto._wire import FailureCode
from fedjoule_proto.v1.agent_pb2 import Prepare, Task
from fedjoule_proto.v1.common_pb2 import AppIdentity

_NO_APP = (
    "it has no app of its own, and this run sends none, as an older fedjoule or one on a Flower "
    "SuperLink does. Give its agent --app, or for a SuperLink --socket."
)


class SwitchingWorker(Trainer):
    """Each sent app gets a new process, so nothing of one app lingers in the next."""

    def __init__(self, worker_for: Callable[[Path], Worker], own_dir: Path | None) -> None:
        self._worker_for, self._own_dir = worker_for, own_dir
        self._own = worker_for(own_dir) if own_dir else None
        self._sent: Worker | None = None
        # As its caller names it. The folder's own fingerprint lacks what Flower leaves out.
        self._sent_app = AppIdentity()
        self._follow()

    @property
    def _worker(self) -> Worker | None:
        return self._sent or self._own

    async def has_own_copy(self, app: AppIdentity, files: Mapping[str, bytes]) -> bool:
        """Its own folder is then the better one, since data may lie beside the code there."""
        if not (self._own and self._own_dir):
            return False
        if not await asyncio.to_thread(is_in_folder, files, self._own_dir):
            return False
        return await self._own.current_app() == app

    async def use(self, app_dir: Path, app: AppIdentity) -> None:
        """A board may not have the memory for two apps, so its own is unloaded."""
        await self.use_own()
        await self.close()
        self._sent, self._sent_app = self._worker_for(app_dir), app
        self._follow()

    async def use_own(self) -> None:
        sent, self._sent = self._sent, None
        self._follow()
        if sent:
            await sent.close()

    async def current_app(self) -> AppIdentity:
        return await self._own.current_app() if self._own and not self._sent else self.app

    async def start(self) -> None:
        if self._worker:
            await self._worker.start()
            self._follow()

    async def prepare(self, run: Prepare) -> None:
        if self._worker is None:
            raise InputError(_NO_APP)
        try:
            await self._worker.prepare(run)
        finally:
            self._follow()

    async def answer(
        self, task: Task, payload: bytes | memoryview, on_progress: OnProgress
    ) -> Reply:
        if self._worker is None:
            raise TaskError(FailureCode.APP_CRASHED, _NO_APP)
        try:
            return await self._worker.answer(task, payload, on_progress)
        finally:
            self._follow()

    async def close(self) -> None:
        for worker in filter(None, (self._sent, self._own)):
            await worker.close()

    def _follow(self) -> None:
        worker = self._worker
        self.app = self._sent_app if self._sent else worker.app if worker else AppIdentity()
        self.is_cold = bool(worker and worker.is_cold)
        self.missing_dependencies = worker.missing_dependencies if worker else ()
