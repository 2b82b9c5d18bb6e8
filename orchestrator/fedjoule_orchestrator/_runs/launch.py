"""Bring a run to the point of its next exchange: a new one, or one from the ledger."""

import asyncio
import json
import math
import re
import time
from contextlib import AsyncExitStack
from dataclasses import replace
from itertools import groupby

from google.protobuf import json_format

from fedjoule import FedjouleError, InputError, Scenario
from fedjoule._files import scenario_from_dict, scenario_to_dict
from fedjoule_orchestrator._devices.app_courier import AppCourier
from fedjoule_orchestrator._devices.cells import RunCells
from fedjoule_orchestrator._devices.registry import Registry
from fedjoule_orchestrator._ledger.journal import Journal
from fedjoule_orchestrator._ledger.pruning import claim_run
from fedjoule_orchestrator._ledger.rows import (
    DeviceRoundRow,
    EvaluationRow,
    EventRow,
    RoundRow,
    RunRow,
)
from fedjoule_orchestrator._ledger.writer import Ledger
from fedjoule_orchestrator._policy_host.worker import PolicyWorker
from fedjoule_orchestrator._rounds.rows import round_record
from fedjoule_orchestrator._rounds.transports import StreamTransport, SuperLinkTransport, Transport
from fedjoule_orchestrator._runs.compression import RunCompression
from fedjoule_orchestrator._runs.exchange_log import ExchangeLog
from fedjoule_orchestrator._runs.forecast import Forecast
from fedjoule_orchestrator._runs.members import Members
from fedjoule_orchestrator._runs.planner import RoundPlanner
from fedjoule_orchestrator._runs.recorder import RunRecorder
from fedjoule_orchestrator._runs.run import Run
from fedjoule_orchestrator._security.access_control import caller_name
from fedjoule_orchestrator._settings import Settings
from fedjoule_proto._wire import describe_app
from fedjoule_proto.v1.operator_pb2 import RunRequest

# A run's id names a folder.
_RUN_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
_LONGEST_NAME = 200
# The clock runs during a rejoin, so it waits only as long as a living agent takes to come back.
_REJOIN_WAIT_SECONDS = 15.0


def stored_settings(row: RunRow) -> RunRequest:
    return json_format.Parse(row.settings_json, RunRequest(), ignore_unknown_fields=True)


def parse_scenario(text: str) -> Scenario:
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"the run's scenario is not JSON: {error}") from None
    return scenario_from_dict(data, "the run's scenario")


class Launch:
    def __init__(
        self,
        settings: Settings,
        ledger: Ledger,
        journal: Journal,
        registry: Registry,
        recorder: RunRecorder,
        request: RunRequest,
        row: RunRow | None,
    ) -> None:
        """With a `row`, it resumes that run, or rejoins a caller that never went away."""
        self.recorder, self.request, self._row = recorder, request, row
        self._settings, self._ledger, self._registry = settings, ledger, registry
        self._journal = journal
        if row is None:
            _check(request)
        self.listed = parse_scenario((stored_settings(row) if row else request).scenario_json)
        self._exchanges = ExchangeLog(ledger, journal, recorder)
        self._members: Members | None = None

    @property
    def is_rejoining(self) -> bool:
        return self._row is not None and not self.request.resume

    @property
    def awaited_devices(self) -> list[str]:
        return self._members.waiting_for if self._members else []

    def check(self, cleanup: AsyncExitStack) -> None:
        """Refuse now what a turn would not mend. `cleanup` undoes all that the launch starts."""
        self._cleanup = cleanup
        if self._row is None:
            if len(self.listed.devices) > self._settings.max_devices:
                raise InputError(
                    f"the scenario has {len(self.listed.devices):,} devices, and this orchestrator "
                    f"takes {self._settings.max_devices:,}."
                )
        elif self.request.resume:
            row = self._row
            if not cleanup.enter_context(claim_run(self._settings.state_dir, row.run_id)):
                raise FedjouleError(f"run {row.run_id} cannot be resumed: it is being pruned.")
            self._check_resumable(row, stored_settings(row), self.request)

    async def run(self) -> Run:
        """Once the run has its devices to itself."""
        request, row = self.request, self._row
        run = await (self._stored_run(row, request) if row else self._new_run(request))
        await self._exchanges.begin()
        if not self._exchanges.can_replay:
            text = "this run has outgrown the journal, so it can no longer be resumed"
            self.recorder.tell(text, ends_resuming=True)
        return run

    async def _new_run(self, request: RunRequest) -> Run:
        listed = self.listed
        members, worker = await self._prepare(listed, request, request.policy)
        all_needed = not request.start_with_present
        await members.gather(listed.devices.ids, request.wait_seconds, all_needed=all_needed)
        scenario = listed.with_devices(members.fleet(listed.devices.ids))
        scenario = replace(scenario, deadline_multiple=None)
        planner = self._planner(scenario, request, worker)
        await planner.warm_up(members.fleet(members.ready_ids))

        self._ledger.set_space_aside()
        request.ClearField("caller_id")
        request.ClearField("queued_at")
        now = time.time()
        self.recorder.open(
            RunRow(
                run_id=request.run_id,
                name=request.name,
                state="running",
                error="",
                started_at=now,
                updated_at=now,
                policy=request.policy,
                rounds=scenario.rounds,
                deadline_seconds=scenario.deadline_seconds,
                elapsed_seconds=0.0,
                operator=caller_name(),
                scenario_json=json.dumps(scenario_to_dict(scenario)),
                settings_json=json_format.MessageToJson(
                    request, preserving_proto_field_name=True, indent=None, sort_keys=True
                ),
            )
        )
        return self._assemble(scenario, request, members, planner)

    async def _stored_run(self, row: RunRow, request: RunRequest) -> Run:
        settings, recorder = stored_settings(row), self.recorder
        self._exchanges.enter_open_round()
        recorder.rounds_completed = self._ledger.rounds_completed(row.run_id)
        wait_seconds = settings.wait_seconds
        if request.resume:
            wait_seconds = settings.wait_seconds = request.wait_seconds
            settings.sends_app = request.sends_app
        elif request.elapsed_seconds or recorder.rounds_completed:
            recorder.start_clock(max(request.elapsed_seconds, row.elapsed_seconds))
            wait_seconds = _REJOIN_WAIT_SECONDS
        scenario = parse_scenario(row.scenario_json)
        members, worker = await self._prepare(self.listed, settings, row.policy)
        expected = self._exchanges.last_members or scenario.devices.ids
        spare_seconds = settings.wait_seconds - wait_seconds
        await members.gather(expected, wait_seconds, all_needed=False, spare_seconds=spare_seconds)
        members.joined.update(self._exchanges.last_members)

        planner = self._planner(scenario, settings, worker)
        events = self._ledger.rows(EventRow, row.run_id)
        after_outages = {event.round for event in events if event.kind == "resumed"}
        evaluations = {each.round: each for each in self._ledger.rows(EvaluationRow, row.run_id)}
        parts = groupby(self._ledger.rows(DeviceRoundRow, row.run_id), lambda part: part.round)
        for past, (_, its_parts) in zip(
            self._ledger.rows(RoundRow, row.run_id), parts, strict=True
        ):
            if past.round in after_outages:
                planner.note_outage()
            await planner.observe(round_record(past, list(its_parts)))
            if past.round in evaluations:
                planner.note_evaluation(evaluations[past.round])
        planner.note_outage()
        self._ledger.set_space_aside()
        # An empty ending takes back a stop that was never carried out.
        ended = row.ended and ""
        recorder.open(row._replace(state="running", error="", ended=ended, updated_at=time.time()))
        recorder.record("resumed", f"going on after round {recorder.rounds_completed}")
        run = self._assemble(scenario, settings, members, planner)
        await run.compression.restore(self._exchanges.next_sequence)
        return run

    async def _prepare(
        self, listed: Scenario, settings: RunRequest, policy: str
    ) -> tuple[Members, PolicyWorker]:
        worker = PolicyWorker(policy)
        self._cleanup.callback(worker.close)
        courier = AppCourier(settings, self._ledger, self.recorder.news.put_nowait)
        members = self._members = Members(listed, settings, self._registry, self.recorder, courier)
        members.open()
        self._cleanup.push_async_callback(members.close)
        await asyncio.to_thread(worker.load)
        return members, worker

    def _planner(
        self, scenario: Scenario, settings: RunRequest, worker: PolicyWorker
    ) -> RoundPlanner:
        cells = RunCells(scenario.devices, self._registry, self.recorder)
        self._cleanup.callback(cells.airtime.leave)
        cells.follow()
        cells.tell_of_unused_wires()
        planner = RoundPlanner(scenario, settings, worker, self.recorder, cells)
        self._cleanup.callback(planner.close)
        return planner

    def _check_resumable(self, row: RunRow, settings: RunRequest, request: RunRequest) -> None:
        if request.app.fingerprint != settings.app.fingerprint:
            raise InputError(
                f"run {row.run_id} was started with the app {describe_app(settings.app)}, and "
                f"cannot be resumed with {describe_app(request.app)}."
            )
        if not self._exchanges.can_replay:
            raise FedjouleError(
                f"run {row.run_id} cannot be resumed: its replies did not fit within the "
                "orchestrator's --journal-size."
            )

    def _assemble(
        self, scenario: Scenario, settings: RunRequest, members: Members, planner: RoundPlanner
    ) -> Run:
        most_bytes, update_bits = self._settings.max_update_bytes, scenario.devices.update_bits
        spool = self._exchanges.spool
        transport: Transport = StreamTransport(int(update_bits.max()) // 8, most_bytes, spool)
        if settings.HasField("superlink_seconds"):
            tell_caller = self.recorder.news.put_nowait
            transport = SuperLinkTransport(
                settings.superlink_seconds, most_bytes, spool, tell_caller
            )
        mode = scenario.compression or "none"
        run = Run(
            scenario=scenario,
            settings=settings,
            transport=transport,
            registry=self._registry,
            recorder=self.recorder,
            members=members,
            planner=planner,
            exchanges=self._exchanges,
            compression=RunCompression(mode, transport, self._journal, self.recorder),
            forecast=Forecast(scenario, settings, planner, self.recorder),
            last_end_seconds=self.recorder.row.elapsed_seconds,
        )
        self._cleanup.push_async_callback(run.pushed.close)
        return run


def _check(request: RunRequest) -> None:
    if not _RUN_ID.fullmatch(request.run_id):
        raise InputError("a run's id has up to 64 letters, digits, hyphens and underscores.")
    if len(request.name) > _LONGEST_NAME or not request.name.isprintable():
        raise InputError(f"--name: use up to {_LONGEST_NAME} printable characters.")
    if not 0 <= request.queued_at < math.inf:
        raise InputError("a run's place in the queue must be one that the orchestrator gave it.")
    if not 0 <= request.quorum <= 1:
        raise InputError(f"--quorum is a share from 0 to 1, not {request.quorum:g}.")
    if not (0 <= request.wait_seconds < 1e9 and 0 <= request.patience_seconds < 1e9):
        raise InputError("--wait and --patience must be times of zero or more.")
