"""The orchestrator's state: its devices, its ledger, and the runs that share them."""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from dataclasses import replace
from functools import partial

from fedjoule import FedjouleError
from fedjoule._errors import ResumableError, RunStoppedError
from fedjoule._model import RunResult
from fedjoule_orchestrator._advice import run_advice
from fedjoule_orchestrator._devices.registry import Registry
from fedjoule_orchestrator._ledger.baseline import baseline_note
from fedjoule_orchestrator._ledger.journal import Journal
from fedjoule_orchestrator._ledger.power_cut import reconcile
from fedjoule_orchestrator._ledger.reader import read_ledger
from fedjoule_orchestrator._ledger.results import device_ids, run_result
from fedjoule_orchestrator._ledger.rows import RunRow
from fedjoule_orchestrator._ledger.writer import Ledger, StorageError
from fedjoule_orchestrator._policy_host.worker import PolicyWorker
from fedjoule_orchestrator._runs.exchange_log import ExchangeLog
from fedjoule_orchestrator._runs.launch import Launch, stored_settings
from fedjoule_orchestrator._runs.lifecycle import RunLifecycle, Stage, started
from fedjoule_orchestrator._runs.recorder import RunRecorder
from fedjoule_orchestrator._runs.run import Run, run_stopped
from fedjoule_orchestrator._runs.sharing.choosing import find_place, run_to_change, run_to_resume
from fedjoule_orchestrator._runs.sharing.standing import device_standings, ending, standing
from fedjoule_orchestrator._runs.sharing.turns import RETURN_SECONDS, Place, Turns
from fedjoule_orchestrator._settings import Settings
from fedjoule_proto._channels import UnreachableError
from fedjoule_proto.v1 import operator_pb2 as pb

# After a restart, a run that was cut off keeps its devices, which go on metering for it. Its
# caller may be busy aggregating, and notices only at its next call.
_CUT_OFF_SECONDS = 120.0
# Longer than a run takes to end, so that one which starts again keeps its place.
_ENDING_SECONDS = 15.0
# For a caller to save its model, once its run has been stopped at once.
_SAVING_SECONDS = 10.0
_POLL_SECONDS = 0.05


class Coordinator:
    def __init__(self, settings: Settings, ledger: Ledger) -> None:
        self.settings, self.ledger = settings, ledger
        self.registry = Registry(settings, ledger)
        self.turns = Turns(settings.state_dir, self.registry.release)
        self._journal = Journal(settings.state_dir, settings.journal_bytes)
        self._journal.live_runs = self.turns.live_runs
        reconcile(ledger, self._journal)
        self._next_policy = settings.policy
        # These three are by run id. A lifecycle stays until it has ended.
        self._lifecycles: dict[str, RunLifecycle] = {}
        # Who last had each unfinished run.
        self._callers: dict[str, str] = {}
        # Stopped before their turn, while their callers were away.
        self._withdrawn: set[str] = set()
        self._is_closing = False
        self._expect_callers()

    @property
    def runs(self) -> list[Run]:
        """Those in progress, in the order in which they began."""
        runs = (lifecycle.run for lifecycle in self._lifecycles.values())
        return sorted(filter(None, runs), key=lambda run: run.recorder.row.started_at)

    @property
    def run(self) -> Run | None:
        """The latest of those in progress."""
        return runs[-1] if (runs := self.runs) else None

    def running(self, run_id: str) -> Run | None:
        return lifecycle.run if (lifecycle := self._lifecycles.get(run_id)) else None

    @property
    def policy(self) -> str:
        """That of the latest run in progress, or else that of a next run which names none."""
        return run.planner.policy if (run := self.run) else self._next_policy

    async def follow_run(self, request: pb.RunRequest) -> AsyncGenerator[pb.RunEvent, None]:
        """Start, resume or rejoin a run, and yield its news. To stop listening interrupts it."""
        stored = await self._make_way(request)
        if not (is_over := _is_over(stored, request)):
            lifecycle = self._begin(request, stored)
            try:
                async for event in lifecycle.news():
                    yield event
            except ResumableError as error:
                if stored or lifecycle.launch.recorder.is_open:
                    raise
                raise FedjouleError(f"{error.cause} run anew.") from None
            finally:
                lifecycle.end()
            if lifecycle.is_stopped and not lifecycle.has_run:
                stored = self.ledger.run(lifecycle.run_id)
                if not (is_over := _is_over(stored, request)):
                    raise _stopped_early(lifecycle.run_id)
        if stored and is_over:
            # Its caller has only FinishRun left to call, or has lost the answer to that.
            self.turns.leave(stored.run_id)
            yield started(stored, stored_settings(stored), stored.rounds, stored.elapsed_seconds)

    @contextlib.asynccontextmanager
    async def calling(self, run_id: str) -> AsyncIterator[Run]:
        """A run in progress, for one call at a time."""
        if not (run := self.running(run_id)):
            if (row := self.ledger.run(run_id)) and row.state == "completed":
                raise _taken_over(run_id)
            if row and row.is_stopping:
                raise run_stopped(run_id)
            raise UnreachableError(f"run {run_id} is not in progress")
        async with self._lifecycles[run_id].turn():
            try:
                yield run
            except ResumableError as error:
                if run.exchanges.can_replay:
                    raise
                raise FedjouleError(f"{error.cause} run anew.") from None

    async def finish_run(self, request: pb.FinishRunRequest) -> RunResult:
        run_id = request.run_id
        if (lifecycle := self._lifecycles.get(run_id)) and lifecycle.has_run:
            await lifecycle.finish(request)
        row = self.ledger.run(run_id)
        if row and row.is_stopping and not (request.error or run_id in self._lifecycles):
            row = await self._complete_stopped(row)
        if row is None or row.state not in ("completed", "failed"):
            raise UnreachableError(f"run {run_id} is not in progress")
        return await asyncio.to_thread(self._result, row)

    async def stop_run(
        self, id_or_name: str, by: str, *, at_once: bool
    ) -> AsyncGenerator[pb.RunStatus, None]:
        """Yield how the run stood, and then how it has ended. The stop holds if nobody listens."""
        place = find_place(self.turns.shown(), self.ledger, id_or_name)
        run_id, status = place.run_id, self._standing(place)
        lifecycle = self._lifecycles.get(run_id)
        # A caller that has played part of the run has a model to save.
        has_model = bool(lifecycle and (lifecycle.has_run or lifecycle.launch.is_rejoining))
        if run := self.running(run_id):
            run.stop(by)
        elif (row := self.ledger.run(run_id)) and row.state in ("running", "interrupted"):
            RunRecorder.of(row, self.ledger).note_stop(by)
        if lifecycle is None:
            self._withdrawn.add(run_id)
            self.turns.leave(run_id)
        elif at_once or not run:
            lifecycle.stop_at_once()
        yield status
        if lifecycle:
            await lifecycle.ended()
        give_up_at = time.monotonic() + _SAVING_SECONDS * has_model
        while (row := self.ledger.run(run_id)) and row.is_stopping:
            if time.monotonic() >= give_up_at:
                break
            await asyncio.sleep(_POLL_SECONDS)
        if self._is_closing:
            raise UnreachableError("the orchestrator is stopping.")
        yield ending(status, row, self.ledger)

    async def set_policy(self, request: pb.SetPolicyRequest) -> pb.PolicyChange:
        stages = {id: lifecycle.stage for id, lifecycle in self._lifecycles.items()}
        name, place = (
            request.policy,
            run_to_change(self.turns.shown(), stages, self.ledger, request),
        )
        if place and (run := self.running(place.run_id)) and run.has_rounds_to_go:
            change = await run.swap_policy(name, dry_run=request.dry_run)
        else:
            await check_policy(name)
            old_policy = self.policy if place else self._next_policy
            change = pb.PolicyChange(old_policy=old_policy, new_policy=name)
        if place and request.run and not change.run_id:
            # Judged only now, since its turn may have come while the policy was loading.
            if place.has_turn or self.ledger.run(place.run_id):
                raise FedjouleError(
                    f"the policy of run {place} stays: it can change only while a new run is "
                    "queued, or while a run is in progress and has rounds to go."
                )
            change.old_policy, change.queued_run_id = (
                place.policy or change.old_policy,
                place.run_id,
            )
            if not request.dry_run:
                place.policy = name
                self.turns.note_change()
        if not (request.dry_run or request.run):
            self._next_policy = name
        return change

    async def close(self) -> None:
        """A run in progress stays "running" in the ledger, so the next start expects it back."""
        self._is_closing = True
        self.turns.close()
        lifecycles = list(self._lifecycles.values())
        for lifecycle in lifecycles:
            lifecycle.end("running")
        for lifecycle in lifecycles:
            await lifecycle.ended()

    def standings(self) -> list[pb.RunStatus]:
        """Of each run that holds devices, and then of those in the queue."""
        return list(map(self._standing, self.turns.shown()))

    def status(self) -> pb.Status:
        status = pb.Status(policy=self.policy, default_policy=self._next_policy)
        run = self.run
        if row := run.recorder.row if run else self.ledger.latest_run():
            status.run_id, status.run_state = row.run_id, row.state
            status.rounds_completed = done = self.ledger.rounds_completed(row.run_id)
            status.rounds = run.forecast.rounds if run else max(row.rounds, done)
            status.deadline_seconds = row.deadline_seconds
            status.elapsed_seconds = run.recorder.elapsed_seconds if run else row.elapsed_seconds
        status.runs.extend(self.standings())
        listed = (id for each in self.runs for id in each.scenario.devices.ids)
        status.devices.extend(device_standings(self.registry, self.turns, listed))
        return status

    def _expect_callers(self) -> None:
        """Those of the runs that were in progress or queued when the last orchestrator ended."""
        cut_off = []
        for row in list(self.ledger.select(RunRow, "state = 'running'")):
            self.ledger.add([row._replace(state="interrupted")])
            with contextlib.suppress(ValueError, KeyError, TypeError):
                place = _place_of(row, device_ids(row), row.started_at)
                place.has_turn, place.grace_seconds = True, _CUT_OFF_SECONDS
                cut_off.append(place)
        with contextlib.suppress(StorageError):
            self.ledger.commit()

        def is_over(run_id: str) -> bool:
            return _has_no_rounds_to_go(self.ledger.run(run_id))

        self.turns.restore(cut_off, is_over)
        for place in self.turns.places.values():
            if place.has_turn:
                self.registry.claim(place.run_id, place.devices)

    async def _make_way(self, request: pb.RunRequest) -> RunRow | None:
        """Until no earlier request holds this run. Returns its row, if it has one."""
        while True:
            # A caller that has just been cut off by the stop comes straight back.
            if self._is_closing:
                raise UnreachableError("the orchestrator is stopping.")
            stored = self._stored_run(request)
            run_id = stored.run_id if stored else request.run_id
            last = self._lifecycles.get(run_id)
            owner = last.caller_id if last else self._callers.get(run_id, request.caller_id)
            if owner != request.caller_id and not request.resume:
                raise _taken_over(run_id)
            if last is None:
                break
            if last.is_alive:
                if request.resume and not (owner and owner == request.caller_id):
                    raise FedjouleError(
                        f"run {run_id} is in progress or queued, so it cannot be resumed. Wait for "
                        f"it to end, or end it with `fedjoule stop {run_id}`."
                    )
                self.turns.keep(self.turns.places[run_id], _ENDING_SECONDS, _ENDING_SECONDS)
                last.end()
            await last.ended()
        if run_id in self._withdrawn and (request.queued_at or not stored):
            raise _stopped_early(run_id)
        if not (stored or request.scenario_json):
            raise FedjouleError(
                f"the orchestrator's ledger has no run {request.run_id}. If it was restarted on "
                "another --state, restart it on the old one, then go on with "
                "`fedjoule run --resume`."
            )
        return stored

    def _stored_run(self, request: pb.RunRequest) -> RunRow | None:
        if not request.resume:
            return self.ledger.run(request.run_id)
        alive = [id for id, lifecycle in self._lifecycles.items() if lifecycle.is_alive]
        return run_to_resume(self.ledger, request, alive)

    def _begin(self, request: pb.RunRequest, stored: RunRow | None) -> RunLifecycle:
        recorder = RunRecorder(stored.run_id if stored else request.run_id, self.ledger)
        launch = Launch(
            self.settings, self.ledger, self._journal, self.registry, recorder, request, stored
        )
        # A run that lost its devices while its caller was cut off is next for them.
        ticket = 0.0 if launch.is_rejoining else request.queued_at or self.turns.next_ticket()
        place = self.turns.enter(_place_of(stored or request, launch.listed.devices.ids, ticket))
        self._withdrawn.discard(place.run_id)
        lifecycle = self._lifecycles[place.run_id] = RunLifecycle(
            launch, partial(self._await_turn, place, launch), partial(self._on_stage, place)
        )
        return lifecycle

    async def _await_turn(self, place: Place, launch: Launch) -> None:
        request, recorder = launch.request, launch.recorder

        def tell(why: str) -> None:
            text = f"run {place.run_id} is queued: {why}"
            recorder.tell(text, queued=pb.Queued(run_id=place.run_id, queued_at=place.queued_at))

        if not (request.queues or launch.is_rejoining):
            await self.turns.take(place)
        else:
            if self.turns.ahead_of(place) and not (request.queued_at or launch.is_rejoining):
                self.turns.require_room()
                # Better now than after hours in the queue.
                if request.policy:
                    await check_policy(request.policy)
            await self.turns.wait(place, tell)
        request.policy = place.policy = place.policy or self._next_policy

    def _on_stage(self, place: Place, lifecycle: RunLifecycle) -> None:
        run_id = place.run_id
        if lifecycle.stage is Stage.RUNNING:
            self._callers[run_id] = lifecycle.caller_id
        elif lifecycle.stage is Stage.ENDING:
            place.is_leaving = True
        elif lifecycle.stage is Stage.ENDED:
            del self._lifecycles[run_id]
            if lifecycle.state == "completed":
                self._callers.pop(run_id, None)
            if place.is_away:
                return
            if lifecycle.has_run and lifecycle.state == "interrupted" and not lifecycle.is_stopped:
                # A broken connection looks just like Ctrl-C, so the queue holds back a moment.
                self.turns.keep(place, RETURN_SECONDS)
            else:
                self.turns.leave(run_id)

    async def _complete_stopped(self, row: RunRow) -> RunRow:
        """Only now that its caller has saved the model. Until then it could be resumed."""
        recorder = RunRecorder.of(row, self.ledger)
        exchanges = ExchangeLog(self.ledger, self._journal, recorder)
        exchanges.enter_open_round()
        recorder.close("completed", "", "stopped")
        self._callers.pop(row.run_id, None)
        self.turns.leave(row.run_id)
        await asyncio.to_thread(exchanges.discard)
        return recorder.row

    def _standing(self, place: Place) -> pb.RunStatus:
        status = standing(place, self.turns, self._lifecycles.get(place.run_id), self.ledger)
        status.policy = status.policy or self._next_policy
        return status

    def _result(self, row: RunRow) -> RunResult:
        with read_ledger(self.settings.state_dir) as reader:
            result = run_result(reader, row)
            if row.state != "completed":
                return result
            notes = [note] if (note := baseline_note(reader, row)) else []
            advice = run_advice(reader, row).sentences
            return replace(result, advice=advice, notes=notes + result.notes)


def _place_of(run: RunRow | pb.RunRequest, devices: Sequence[str], queued_at: float) -> Place:
    return Place(
        run_id=run.run_id,
        name=run.name,
        policy=run.policy,
        devices=frozenset(devices),
        queued_at=queued_at,
    )


def _is_over(stored: RunRow | None, request: pb.RunRequest) -> bool:
    return not request.resume and _has_no_rounds_to_go(stored)


def _has_no_rounds_to_go(row: RunRow | None) -> bool:
    return bool(row and (row.ending or row.is_stopping))


def _stopped_early(run_id: str) -> RunStoppedError:
    return RunStoppedError(f"run {run_id} was stopped before its turn came.")


def _taken_over(run_id: str) -> FedjouleError:
    return FedjouleError(f"another `fedjoule run` has resumed run {run_id}, so this one stops.")


async def check_policy(name: str) -> None:
    worker = PolicyWorker(name)
    try:
        await asyncio.to_thread(worker.load)
    finally:
        worker.close()
