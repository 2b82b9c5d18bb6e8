"""The orchestrator's state: its devices, its ledger, and which run may be in progress."""

import asyncio
import contextlib
import json
from collections.abc import AsyncGenerator, AsyncIterator
from dataclasses import replace
from functools import partial

from fedjoule import FedjouleError, InputError
from fedjoule._errors import ResumableError
from fedjoule._files import scenario_from_dict
from fedjoule._model import RunResult
from fedjoule._planning import advise
from fedjoule_orchestrator._devices.registry import Registry
from fedjoule_orchestrator._ledger.journal import Journal
from fedjoule_orchestrator._ledger.power_cut import reconcile
from fedjoule_orchestrator._ledger.reader import read_ledger
from fedjoule_orchestrator._ledger.results import run_result
from fedjoule_orchestrator._ledger.rows import RunRow
from fedjoule_orchestrator._ledger.writer import Ledger, StorageError
from fedjoule_orchestrator._policy_host.worker import PolicyWorker
from fedjoule_orchestrator._runs.launch import Launch, parse_scenario, stored_settings
from fedjoule_orchestrator._runs.lifecycle import RunLifecycle, Stage, started
from fedjoule_orchestrator._runs.recorder import RunRecorder
from fedjoule_orchestrator._runs.run import Run
from fedjoule_orchestrator._settings import Settings
from fedjoule_proto._channels import UnreachableError
from fedjoule_proto.v1 import operator_pb2 as pb

# After a restart, agents go on metering for the run that was cut off, in case its caller is back.
_CUT_OFF_SECONDS = 120.0


class Coordinator:
    def __init__(self, settings: Settings, ledger: Ledger) -> None:
        self.settings, self.ledger = settings, ledger
        self.registry = Registry(settings, ledger)
        self._journal = Journal(settings.state_dir, settings.journal_bytes)
        reconcile(ledger, self._journal)
        self._next_policy = settings.policy
        self._lifecycle: RunLifecycle | None = None
        self._is_closing = False
        self._cut_off = list(ledger.select(RunRow, "state = 'running'"))
        for row in self._cut_off:
            ledger.add([row._replace(state="interrupted")])
            with contextlib.suppress(InputError):
                self.registry.claim(row.run_id, parse_scenario(row.scenario_json).devices.ids)
        asyncio.get_running_loop().call_later(_CUT_OFF_SECONDS, self._release_cut_off_runs)
        with contextlib.suppress(StorageError):
            ledger.commit()

    @property
    def run(self) -> Run | None:
        """The run in progress."""
        return self._lifecycle.run if self._lifecycle else None

    @property
    def policy(self) -> str:
        """That of the run in progress, or else that of a next run which names none."""
        return self.run.planner.policy if self.run else self._next_policy

    async def follow_run(self, request: pb.RunRequest) -> AsyncGenerator[pb.RunEvent, None]:
        """Start, resume or rejoin a run, and yield its news. To stop listening interrupts it."""
        await self._make_way(request)
        # A caller that has just been cut off by the stop comes straight back.
        if self._is_closing:
            raise UnreachableError("the orchestrator is stopping.")
        stored = self._stored_run(request)
        if stored and stored.state == "completed":
            # The caller lost the answer to FinishRun, and is about to ask again.
            yield started(stored, stored_settings(stored), stored.rounds, stored.elapsed_seconds)
            return
        if not (stored or request.scenario_json):
            raise FedjouleError(
                f"the orchestrator's ledger has no run {request.run_id}. If it was restarted on "
                "another --state, restart it on the old one, then go on with "
                "`fedjoule run --resume`."
            )
        recorder = RunRecorder(stored.run_id if stored else request.run_id, self.ledger)
        self._release_cut_off_runs(but=recorder.run_id)
        request.policy = request.policy or self._next_policy
        launch = Launch(self.settings, self.ledger, self._journal, self.registry, recorder)
        self._lifecycle = lifecycle = RunLifecycle(
            recorder, request.caller_id, partial(launch.run, request, stored)
        )
        try:
            async for event in lifecycle.news():
                yield event
        except ResumableError as error:
            if stored or recorder.is_open:
                raise
            raise FedjouleError(f"{error.cause} run anew.") from None
        finally:
            lifecycle.end()

    @contextlib.asynccontextmanager
    async def calling(self, run_id: str) -> AsyncIterator[Run]:
        """The run in progress, for one call at a time."""
        lifecycle, run = self._lifecycle, self.run
        if not (lifecycle and run) or lifecycle.run_id != run_id:
            if (row := self.ledger.run(run_id)) and row.state == "completed":
                raise _taken_over(run_id)
            raise UnreachableError(f"run {run_id} is not in progress")
        async with lifecycle.turn():
            try:
                yield run
            except ResumableError as error:
                if run.exchanges.can_replay:
                    raise
                raise FedjouleError(f"{error.cause} run anew.") from None

    async def finish_run(self, run_id: str, error: str, reached_target: bool) -> RunResult:
        if self._lifecycle and self.run and self._lifecycle.run_id == run_id:
            await self._lifecycle.finish(error, reached_target)
        row = self.ledger.run(run_id)
        if row is None or row.state not in ("completed", "failed"):
            raise UnreachableError(f"run {run_id} is not in progress")
        return await asyncio.to_thread(self._result, row)

    async def set_policy(self, name: str, *, dry_run: bool) -> pb.PolicyChange:
        if self._lifecycle and self._lifecycle.stage is Stage.STARTING:
            raise FedjouleError(
                f"run {self._lifecycle.run_id} is still starting, so its policy stays. "
                "Try again once its devices have joined."
            )
        if (run := self.run) and run.has_rounds_to_go:
            change = await run.swap_policy(name, dry_run=dry_run)
        else:
            await check_policy(name)
            change = pb.PolicyChange(old_policy=self.policy, new_policy=name)
        if not dry_run:
            self._next_policy = name
        return change

    async def close(self) -> None:
        """A run in progress stays "running" in the ledger, so the next start expects it back."""
        self._is_closing = True
        if self._lifecycle:
            self._lifecycle.end("running")
            await self._lifecycle.ended()

    async def _make_way(self, request: pb.RunRequest) -> None:
        while last := self._lifecycle:
            is_alive = last.stage in (Stage.STARTING, Stage.RUNNING)
            if request.run_id == last.run_id and not request.resume:
                if request.caller_id == last.caller_id:
                    last.end()
                elif last.has_run or is_alive:
                    raise _taken_over(request.run_id)
            elif is_alive:
                raise FedjouleError(
                    f"run {last.run_id} is in progress, and an orchestrator takes one "
                    "run at a time. Wait for it to end, or stop it."
                )
            if last.stage is Stage.ENDED:
                return
            await last.ended()

    def _stored_run(self, request: pb.RunRequest) -> RunRow | None:
        if not request.resume:
            return self.ledger.run(request.run_id)
        row = self.ledger.find_run(request.run_id) if request.run_id else self.ledger.latest_run()
        if row is None:
            raise InputError("--resume: this orchestrator has no run to resume.")
        if row.state == "completed":
            raise InputError(f"--resume: run {row.run_id} has completed, so nothing is left to do.")
        return row

    def _release_cut_off_runs(self, but: str = "") -> None:
        for row in self._cut_off:
            if row.run_id != but and row.run_id not in self.registry.watchers:
                self.registry.release(row.run_id)

    def _result(self, row: RunRow) -> RunResult:
        with read_ledger(self.settings.state_dir) as reader:
            result = run_result(reader, row)
        if row.state != "completed":
            return result
        scenario = scenario_from_dict(json.loads(row.scenario_json), "the run's scenario")
        return replace(result, advice=advise(scenario, result.policy))

    def status(self) -> pb.Status:
        status = pb.Status(policy=self.policy)
        run = self.run
        if row := run.recorder.row if run else self.ledger.latest_run():
            status.run_id, status.run_state = row.run_id, row.state
            status.rounds_completed = done = self.ledger.rounds_completed(row.run_id)
            status.rounds = run.forecast.rounds if run else max(row.rounds, done)
            status.deadline_seconds = row.deadline_seconds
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


async def check_policy(name: str) -> None:
    worker = PolicyWorker(name)
    try:
        await asyncio.to_thread(worker.load)
    finally:
        worker.close()
