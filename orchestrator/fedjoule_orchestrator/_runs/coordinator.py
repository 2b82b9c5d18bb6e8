"""The orchestrator's state: its devices, its ledger, and the one run that may be in progress."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import AsyncExitStack

from fedjoule import FedjouleError, InputError
from fedjoule._model import RunResult
from fedjoule_orchestrator._devices.registry import Registry
from fedjoule_orchestrator._ledger.journal import Journal
from fedjoule_orchestrator._ledger.reader import read_ledger
from fedjoule_orchestrator._ledger.results import run_result
from fedjoule_orchestrator._ledger.rows import RunRow, RunState
from fedjoule_orchestrator._ledger.writer import Ledger, StorageError
from fedjoule_orchestrator._memory import return_freed_memory
from fedjoule_orchestrator._policy_host.worker import PolicyWorker
from fedjoule_orchestrator._runs.launch import Launch, stored_settings
from fedjoule_orchestrator._runs.recorder import RunRecorder
from fedjoule_orchestrator._runs.run import Run
from fedjoule_orchestrator._settings import Settings
from fedjoule_proto._channels import UnreachableError
from fedjoule_proto.v1 import operator_pb2 as pb
from fedjoule_proto.v1.agent_pb2 import EndRun

_log = logging.getLogger(__name__)

# After a restart, agents go on metering for the run that was cut off, in case its caller is back.
_ORPHAN_SECONDS = 120.0
# By then the last calls of a run have let go of its models.
_SETTLING_SECONDS = 1.0


class _Tenancy:
    """One caller's hold on the orchestrator, from its request until all is cleaned up."""

    def __init__(self, recorder: RunRecorder, caller_id: str) -> None:
        self.recorder, self.caller_id = recorder, caller_id
        self.run: Run | None = None
        self.ending: tuple[RunState, str] = ("interrupted", "")
        # Ending the run cancels these calls.
        self.calls: set[asyncio.Task[object]] = set()
        self.turn = asyncio.Lock()
        self.task: asyncio.Task[None]
        self.is_ending = False

    def end(self) -> None:
        if not self.is_ending:
            self.is_ending = True
            self.task.cancel()


class Coordinator:
    def __init__(self, settings: Settings, ledger: Ledger) -> None:
        self.settings, self.ledger = settings, ledger
        self.registry = Registry(settings, ledger)
        self._journal = Journal(settings.state_dir, settings.journal_bytes)
        self._next_policy = settings.policy
        self._tenancy: _Tenancy | None = None
        self._is_closing = False
        for row in list(ledger.select(RunRow, "state = 'running'")):
            ledger.add([row._replace(state="interrupted")])
            self.registry.run_id = row.run_id
            asyncio.get_running_loop().call_later(_ORPHAN_SECONDS, self._release_orphan)
        with contextlib.suppress(StorageError):
            ledger.commit()

    @property
    def run(self) -> Run | None:
        """The run in progress."""
        return self._tenancy.run if self._tenancy and not self._tenancy.is_ending else None

    @property
    def policy(self) -> str:
        """That of the run in progress, or else that of a next run which names none."""
        return self.run.steering.policy if self.run else self._next_policy

    async def follow_run(self, request: pb.RunRequest) -> AsyncGenerator[pb.RunEvent, None]:
        """Start, resume or rejoin a run, and yield its news. To stop listening interrupts it."""
        await self._make_way(request)
        # A caller that has just been cut off by the stop comes straight back.
        if self._is_closing:
            raise UnreachableError("the orchestrator is stopping.")
        stored = self._stored_run(request)
        if stored and stored.state == "completed":
            # The caller lost the answer to FinishRun, and is about to ask again.
            yield _started(stored, stored_settings(stored), stored.rounds, stored.elapsed_seconds)
            return
        if not (stored or request.scenario_json):
            raise FedjouleError(
                f"the orchestrator's ledger has no run {request.run_id}. If it was restarted on "
                "another --state, restart it on the old one, then go on with "
                "`fedjoule run --resume`."
            )
        recorder = RunRecorder(stored.run_id if stored else request.run_id, self.ledger)
        if self.registry.run_id != recorder.run_id:
            self._release_orphan()
        self._tenancy = tenancy = _Tenancy(recorder, request.caller_id)
        tenancy.task = asyncio.create_task(self._hold(tenancy, request, stored))
        tenancy.task.add_done_callback(lambda _: recorder.news.put_nowait(pb.RunEvent()))
        try:
            while (event := await recorder.news.get()).WhichOneof("body"):
                yield event
            if not tenancy.task.cancelled():
                tenancy.task.result()
        finally:
            tenancy.end()

    @contextlib.asynccontextmanager
    async def calling(self, run_id: str) -> AsyncIterator[Run]:
        """The run in progress, for one call at a time."""
        tenancy, run, call = self._tenancy, self.run, asyncio.current_task()
        if not (tenancy and run and call) or run.recorder.run_id != run_id:
            if (row := self.ledger.run(run_id)) and row.state == "completed":
                raise _taken_over(run_id)
            raise UnreachableError(f"run {run_id} is not in progress")
        tenancy.calls.add(call)
        try:
            async with tenancy.turn:
                yield run
        finally:
            tenancy.calls.discard(call)

    async def finish_run(self, run_id: str, error: str) -> RunResult:
        tenancy, run = self._tenancy, self.run
        if tenancy and run and run.recorder.run_id == run_id:
            done, wanted = run.recorder.rounds_completed, run.scenario.rounds
            too_few = f"the app ran {done} rounds, but the scenario has {wanted}"
            failure = error or (too_few if done < wanted else "")
            tenancy.ending = ("failed", failure) if failure else ("completed", "")
            tenancy.end()
            await asyncio.wait([tenancy.task])
            if failure and not error:
                raise InputError(f"{failure}. Have it read {run.scenario.app.rounds_key!r}.")
            if not tenancy.task.cancelled():
                tenancy.task.result()
        row = self.ledger.run(run_id)
        if row is None or row.state not in ("completed", "failed"):
            raise UnreachableError(f"run {run_id} is not in progress")
        return await asyncio.to_thread(self._result, row)

    async def set_policy(self, name: str, *, dry_run: bool) -> pb.PolicyChange:
        if (tenancy := self._tenancy) and not (tenancy.run or tenancy.is_ending):
            raise FedjouleError(
                f"run {tenancy.recorder.run_id} is still starting, so its policy stays. "
                "Try again once its devices have joined."
            )
        if (run := self.run) and run.recorder.rounds_completed < run.scenario.rounds:
            ids = [id for id in run.last_participants if id in run.members.ready]
            devices = run.members.fleet(ids or run.members.ready_ids or run.scenario.devices.ids)
            change = await run.steering.swap(name, devices, dry_run=dry_run)
        else:
            await check_policy(name)
            change = pb.PolicyChange(old_policy=self.policy, new_policy=name)
        if not dry_run:
            self._next_policy = name
        return change

    async def close(self) -> None:
        """A run in progress stays "running" in the ledger, so the next start expects it back."""
        self._is_closing = True
        if tenancy := self._tenancy:
            if not tenancy.is_ending:
                tenancy.ending = ("running", "")
            tenancy.end()
            await asyncio.wait([tenancy.task])

    async def _hold(self, tenancy: _Tenancy, request: pb.RunRequest, stored: RunRow | None) -> None:
        recorder = tenancy.recorder
        try:
            async with AsyncExitStack() as cleanup:
                launch = Launch(
                    self.settings, self.ledger, self._journal, self.registry, recorder, cleanup
                )
                request.policy = request.policy or self._next_policy
                run = await (
                    launch.stored_run(stored, request) if stored else launch.new_run(request)
                )
                cleanup.callback(lambda: [call.cancel() for call in tenancy.calls])
                tenancy.run = run
                _log.info("run %s is in progress, with %s", recorder.run_id, run.steering.policy)
                done, elapsed_seconds = recorder.rounds_completed, recorder.elapsed_seconds
                recorder.news.put_nowait(
                    _started(recorder.row, run.settings, done, elapsed_seconds)
                )
                await asyncio.Future()
        finally:
            tenancy.is_ending = True
            if recorder.is_open:
                _record_ending(self.ledger, recorder, *tenancy.ending)
                if recorder.row.state == "completed":
                    await asyncio.to_thread(self._journal.discard, recorder.run_id)
            asyncio.get_running_loop().call_later(_SETTLING_SECONDS, return_freed_memory)

    async def _make_way(self, request: pb.RunRequest) -> None:
        while tenancy := self._tenancy:
            if request.run_id == tenancy.recorder.run_id and not request.resume:
                if request.caller_id == tenancy.caller_id:
                    tenancy.end()
                elif tenancy.run or not tenancy.is_ending:
                    raise _taken_over(request.run_id)
            if tenancy.task.done():
                return
            if not tenancy.is_ending:
                raise FedjouleError(
                    f"run {tenancy.recorder.run_id} is in progress, and an orchestrator takes one "
                    "run at a time. Wait for it to end, or stop it."
                )
            await asyncio.wait([tenancy.task])

    def _stored_run(self, request: pb.RunRequest) -> RunRow | None:
        if not request.resume:
            return self.ledger.run(request.run_id)
        row = self.ledger.find_run(request.run_id) if request.run_id else self.ledger.latest_run()
        if row is None:
            raise InputError("--resume: this orchestrator has no run to resume.")
        if row.state == "completed":
            raise InputError(f"--resume: run {row.run_id} has completed, so nothing is left to do.")
        return row

    def _release_orphan(self) -> None:
        if self.registry.run_id and self.registry.watcher is None:
            for connection in self.registry.connected.values():
                connection.send(end_run=EndRun(run_id=self.registry.run_id))
            self.registry.run_id = ""

    def _result(self, row: RunRow) -> RunResult:
        with read_ledger(self.settings.state_dir) as reader:
            return run_result(reader, row)

    def status(self) -> pb.Status:
        status = pb.Status(policy=self.policy)
        run = self.run
        if row := run.recorder.row if run else self.ledger.latest_run():
            status.run_id, status.run_state = row.run_id, row.state
            status.rounds, status.deadline_seconds = row.rounds, row.deadline_seconds
            status.rounds_completed = self.ledger.rounds_completed(row.run_id)
            status.elapsed_seconds = run.recorder.elapsed_seconds if run else row.elapsed_seconds
        connected = self.registry.connected
        listed = run.scenario.devices.ids if run else ()
        for id in sorted({*connected, *self.registry.departed, *listed}):
            device = status.devices.add(id=id, connected=id in connected)
            if connection := connected.get(id):
                device.energy_source = connection.registration.energy_source
                device.app.CopyFrom(connection.registration.app)
                if connection.gain is not None:
                    device.gain = connection.gain
        return status


def _taken_over(run_id: str) -> FedjouleError:
    return FedjouleError(f"another `fedjoule run` has resumed run {run_id}, so this one stops.")


def _record_ending(ledger: Ledger, recorder: RunRecorder, state: RunState, error: str) -> None:
    _log.info("run %s: %s", recorder.run_id, f"{state}: {error}" if error else state)
    try:
        recorder.commit(state=state, error=error)
    except StorageError:
        ledger.give_up_spare()
        recorder.commit(state=state, error=error)


async def check_policy(name: str) -> None:
    worker = PolicyWorker(name)
    try:
        await asyncio.to_thread(worker.load)
    finally:
        worker.close()


def _started(
    row: RunRow, settings: pb.RunRequest, done: int, elapsed_seconds: float
) -> pb.RunEvent:
    started = pb.Started(
        run_id=row.run_id,
        settings=settings,
        policy=row.policy,
        deadline_seconds=row.deadline_seconds,
        elapsed_seconds=elapsed_seconds,
        rounds_completed=done,
    )
    return pb.RunEvent(started=started)
