"""A run in progress: it answers the `ServerApp`'s calls, one exchange after another."""

import math
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

from fedjoule import FedjouleError, InputError, Scenario
from fedjoule._control import Assignment
from fedjoule._errors import RunStoppedError
from fedjoule._rounds import RoundMachine, RoundRules, Uploads, events, planned_uploads
from fedjoule._text import sanitize_text
from fedjoule_orchestrator._devices.registry import Registry
from fedjoule_orchestrator._ledger.journal import Reply
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, EvaluationRow, RoundRow
from fedjoule_orchestrator._memory import collect_now_and_then
from fedjoule_orchestrator._rounds import rows
from fedjoule_orchestrator._rounds.delivery import ABSENT, Delivery
from fedjoule_orchestrator._rounds.downloads import Downlink, download_slots, planned_downlinks
from fedjoule_orchestrator._rounds.driver import play_attempt
from fedjoule_orchestrator._rounds.transports import Transport
from fedjoule_orchestrator._runs.compression import RunCompression
from fedjoule_orchestrator._runs.exchange_log import ExchangeLog, Request
from fedjoule_orchestrator._runs.forecast import Forecast
from fedjoule_orchestrator._runs.members import Member, Members
from fedjoule_orchestrator._runs.planner import RoundPlanner
from fedjoule_orchestrator._runs.pushed_tasks import PushedTasks
from fedjoule_orchestrator._runs.recorder import RunRecorder
from fedjoule_orchestrator._runs.work import possible_work
from fedjoule_proto._wire import FailureCode, optional, stable_id
from fedjoule_proto.v1 import operator_pb2 as pb
from fedjoule_proto.v1.agent_pb2 import Task
from fedjoule_proto.v1.common_pb2 import Failure

# An app that lists the nodes this often, with no exchange between, is waiting for more.
_CALLS_OF_A_WAIT = 10

ShowReplies: TypeAlias = Callable[[Sequence[Reply]], Awaitable[None]]


def run_stopped(run_id: str) -> RunStoppedError:
    return RunStoppedError(f"run {run_id} was stopped with `fedjoule stop`.")


@dataclass(kw_only=True)
class Run:
    scenario: Scenario
    settings: pb.RunRequest
    registry: Registry
    transport: Transport
    recorder: RunRecorder
    members: Members
    planner: RoundPlanner
    exchanges: ExchangeLog
    compression: RunCompression
    forecast: Forecast
    # When the latest round ended, on the run's clock.
    last_end_seconds: float
    last_participants: Sequence[str] = ()

    @cached_property
    def pushed(self) -> PushedTasks:
        return PushedTasks(self)

    @cached_property
    def _downlinks(self) -> dict[str, Downlink]:
        return planned_downlinks(self.scenario)

    @property
    def has_rounds_to_go(self) -> bool:
        return self.recorder.rounds_completed < self.forecast.rounds

    async def list_nodes(self, sequence: int, call: int) -> pb.ListNodesResponse:
        """What the strategy may sample from: the ready devices that the selector chooses."""
        if self.exchanges.is_past(sequence):
            return self.exchanges.past_listing(sequence, call)
        if self.recorder.row.is_stopping and call >= _CALLS_OF_A_WAIT:
            raise run_stopped(self.recorder.run_id)
        await self._await_quorum(sorted(self.members.joined))
        ids = ready_ids = self.members.ready_ids
        # After the last round that is expected, all devices may evaluate.
        goes_on = self.recorder.rounds_completed != self.scenario.rounds or self.has_rounds_to_go
        if goes_on and not self.planner.selects_all:
            ids = await self.planner.select(self.members.fleet(ready_ids))
        return pb.ListNodesResponse(node_ids=map(stable_id, ids), connected=len(ready_ids))

    async def exchange(self, request: Request, show_early: ShowReplies) -> list[Reply]:
        """A reply or a failure for each message, in order of node id.

        Those of a round that is played now go to `show_early` too, before they are committed.
        """
        if self.recorder.row.is_stopping and self._begins_round(request):
            raise run_stopped(self.recorder.run_id)
        if request.header.mode != request.header.SEND_AND_RECEIVE:
            return await self.pushed.answer(request)
        if self.exchanges.is_past(request.header.sequence):
            return await self.exchanges.past_replies(request)
        addressed = self.addressees(request)
        request.start_checksum()
        collect_now_and_then(request.header.sequence)
        if request.is_work or self.recorder.rounds_completed:
            self.recorder.start_clock()
        if request.is_training:
            return await self._training_round(request, addressed, show_early)
        return await self._unplanned_exchange(request, addressed)

    def record_evaluation(self, evaluation: pb.Evaluation) -> None:
        figures = (optional(evaluation, name) for name in ("accuracy", "loss"))
        accuracy, loss = (f if f is not None and math.isfinite(f) else None for f in figures)
        has_diverged = not math.isfinite(evaluation.accuracy)
        row = EvaluationRow(self.recorder.run_id, evaluation.round, accuracy, loss, has_diverged)
        self.recorder.commit(row, elapsed_seconds=self.recorder.elapsed_seconds)
        self.planner.note_evaluation(row)

    def stop(self, by: str) -> None:
        """The round in progress and its evaluation go on. No other round begins."""
        self.recorder.note_stop(by)
        self.members.stop_waiting(run_stopped(self.recorder.run_id))

    def _begins_round(self, request: Request) -> bool:
        """Secure aggregation takes its first steps before the exchange that is the round."""
        header = request.header
        leads = request.is_training or header.role == header.BEFORE_ROUND
        return leads and not self.exchanges.is_past(header.sequence)

    async def conclude(self, request: pb.FinishRunRequest) -> str:
        """The app has returned. The answer is what ended the run, as its result says it."""
        was_pushed = await self.pushed.conclude()
        if request.reached_target:
            return "target"
        if request.was_stopped:
            return "stopped"
        if not was_pushed:
            self.forecast.note_end()
        is_as_expected = self.recorder.rounds_completed == self.forecast.expected_rounds
        return "rounds" if is_as_expected else "app"

    async def swap_policy(self, name: str, *, dry_run: bool) -> pb.PolicyChange:
        ids = [id for id in self.last_participants if id in self.members.ready]
        devices = self.members.fleet(ids or self.members.ready_ids or self.scenario.devices.ids)
        return await self.planner.swap(name, devices, dry_run=dry_run)

    async def _training_round(
        self, request: Request, addressed: Mapping[str, pb.Outgoing], show_early: ShowReplies
    ) -> list[Reply]:
        recorder, members = self.recorder, self.members
        members.excuse_all_but(addressed)
        self._forewarn_of_journal(request)
        await self.pushed.conclude()
        machine = self._machine(request)
        while True:
            await self._await_quorum(list(addressed))
            verdict, played = await self._attempt(machine, request, addressed)
            if await self.compression.review(request, played.deliveries.values()):
                verdict, machine = (
                    events.Retry("the model went out rounded"),
                    self._machine(request),
                )
            if isinstance(verdict, events.Commit):
                break
            if isinstance(verdict, events.GiveUp):
                raise FedjouleError(verdict.problem)
            recorder.record("warning", f"{verdict.problem}; trying the round again")
            self.planner.note_outage()

        planned_ids = played.round_plan.plan.scenario.devices.ids
        played = replace(played, spending=members.take_spending(planned_ids))
        sitters = [id for id in planned_ids if id not in played.deliveries]
        replies = self._replies(played.deliveries, addressed, sitters)
        await show_early(replies)
        row = rows.round_row(played)
        parts = self.forecast.with_first_speeds(rows.device_round_rows(played))
        await self.exchanges.commit(request, replies, members.ready_ids, row, *parts)
        await self.complete_round(played, row, parts)
        return replies

    async def _attempt(
        self, machine: RoundMachine, request: Request, addressed: Mapping[str, pb.Outgoing]
    ) -> tuple[events.Verdict, rows.PlayedRound]:
        """Plan for the addressed devices that are here, and play that plan."""
        members = self.members
        start_seconds, start_at = self.recorder.elapsed_seconds, time.monotonic()
        present = {id: members.ready[id] for id in members.ready_ids if id in addressed}
        self.last_participants = list(present)
        fleet = members.fleet(list(present))
        demands = self.forecast.demands(request, fleet, addressed)
        round_plan = await self.planner.plan_round(fleet, demands)

        parts = dict(zip(present, round_plan.assignments, strict=True))
        sitters = [present.pop(id) for id, part in parts.items() if not part.local_steps]
        members.keep_waiting(sitters, round_plan.round)
        deliveries = {
            id: self.make_delivery(request, addressed[id], member, round_plan.round, parts[id])
            for id, member in present.items()
        }
        quorum = members.quorum_of(len(addressed) - len(sitters))
        uploads = planned_uploads(round_plan, self.planner.cells.airtime.seats)
        self.compression.mode = round_plan.plan.compression
        verdict = await self.play(machine, deliveries, uploads, request, quorum)
        return verdict, rows.PlayedRound(
            run_id=self.recorder.run_id,
            round_plan=round_plan,
            deliveries=deliveries,
            start_seconds=start_seconds,
            gap_seconds=start_seconds - self.last_end_seconds,
            planning_at=start_at,
            sending_at=machine.started_at,
            zero_at=max(uploads.zero_at, *(d.setup_ended_at for d in deliveries.values())),
            ended_at=machine.ended_at,
            cell_wait_seconds=uploads.waited_seconds,
            spending={},
        )

    def _forewarn_of_journal(self, request: Request) -> None:
        """An update is no larger than the model, as a rule. The first round will show."""
        if not self.recorder.rounds_completed:
            sizes = (len(request.payloads[m.payload_index]) for m in request.header.messages)
            stated_bytes = int(self.scenario.devices.update_bits.max()) // 8
            self.exchanges.forewarn(request, sum(min(size, stated_bytes) for size in sizes), 0)

    async def complete_round(
        self, played: rows.PlayedRound, row: RoundRow, parts: Sequence[DeviceRoundRow]
    ) -> None:
        """Its rows are in the ledger."""
        self.last_end_seconds = row.start_seconds + row.duration_seconds
        summary = rows.round_summary(row, parts, played)
        summary.rounds_expected = max(self.forecast.rounds, row.round)
        self.recorder.complete_round(summary)
        await self.planner.observe(rows.round_record(row, parts))

    def metered_round(self, request: Request) -> int:
        """The round that an exchange's energy counts towards. Under 0 devices do not meter."""
        leads = request.is_training or request.header.role == request.header.BEFORE_ROUND
        return max(self.recorder.rounds_completed + leads, self.recorder.is_ticking)

    async def _unplanned_exchange(
        self, request: Request, addressed: Mapping[str, pb.Outgoing]
    ) -> list[Reply]:
        ready, round = self.members.ready, self.metered_round(request)
        deliveries = {
            id: self.make_delivery(request, message, ready[id], round)
            for id, message in addressed.items()
            if id in ready
        }
        await self.play(self._machine(request), deliveries, Uploads(), request)
        await self.compression.review(request, deliveries.values())
        replies = self._replies(deliveries, addressed)
        await self.exchanges.commit(request, replies, self.members.ready_ids)
        return replies

    def _machine(self, request: Request) -> RoundMachine:
        rules = RoundRules(
            round=self.recorder.rounds_completed + 1,
            quorum=self.members.quorum_of(len(request.header.messages)),
            patience_seconds=optional(self.settings, "patience_seconds"),
            timeout_seconds=request.timeout_seconds,
            lag_seconds=self.transport.lag_seconds,
            needs_quorum=request.is_training,
        )
        return RoundMachine(rules, self.members.punctuality)

    def make_delivery(
        self,
        request: Request,
        message: pb.Outgoing,
        member: Member,
        round: int,
        assignment: Assignment | None = None,
    ) -> Delivery:
        task = Task(
            run_id=self.recorder.run_id,
            sequence=message.first_sequence or request.header.sequence,
            round=round,
            envelope=message.envelope,
            chunk_bytes=member.chunk_bytes,
        )
        if assignment:
            assignment, work = possible_work(
                assignment, member, self.scenario, self.settings, self.recorder
            )
            task.work.CopyFrom(work)
        payload = request.payloads[message.payload_index]
        return self.transport.delivery(member.connection, task, payload, assignment)

    async def play(
        self,
        machine: RoundMachine,
        deliveries: Mapping[str, Delivery],
        uploads: Uploads,
        request: Request,
        quorum: int = 0,
    ) -> events.Verdict:
        await self.compression.code(request, deliveries.values())
        is_averaged = not request.header.is_unchecked
        airtime = self.planner.cells.airtime
        with (
            download_slots(deliveries.values(), self._downlinks, airtime) as waits,
            self.recorder.watching_deadline(),
            self.members.at_work(deliveries),
            self.recorder.storing(),
        ):
            uploads.put_off(waits)
            self.transport.dispatch(deliveries)
            verdict = await play_attempt(
                machine, deliveries, uploads, quorum, is_averaged=is_averaged
            )
        self._record_outcomes(request, deliveries)
        return verdict

    def _record_outcomes(self, request: Request, deliveries: Mapping[str, Delivery]) -> None:
        what = "update" if request.is_training else "reply"
        for id, delivery in deliveries.items():
            self.exchanges.traffic.add(id, delivery.task.sequence, delivery.crossings)
            if (failure := delivery.failure) and failure.code != FailureCode.DEVICE_GONE:
                if delivery.is_dropped:
                    self.registry.drop(id, "update", failure.reason)
                text = f"device {id!r} gave no {what}: {failure.reason}"
                self.recorder.record("short" if request.is_training else "warning", text)
            if why := sanitize_text(delivery.outcome.uncorrected):
                self.recorder.record("warning", f"updates are not corrected for uneven work: {why}")

    async def _await_quorum(self, ids: Sequence[str]) -> None:
        if not self.members.has_quorum(ids):
            self.planner.note_outage()
            await self.members.await_quorum(ids)

    def addressees(self, request: Request) -> dict[str, pb.Outgoing]:
        addressed = {}
        for message in request.header.messages:
            id = self.members.ids_by_node.get(message.envelope.node_id)
            if id is None:
                raise InputError(
                    f"the ServerApp sent a message to node {message.envelope.node_id}, which is "
                    "not one of grid.get_node_ids()."
                )
            if id in addressed:
                raise InputError(f"the ServerApp sent device {id!r} two messages in one exchange.")
            addressed[id] = message
        return addressed

    def _replies(
        self,
        deliveries: Mapping[str, Delivery],
        addressed: Mapping[str, pb.Outgoing],
        sitters: Sequence[str] = (),
    ) -> list[Reply]:
        bodies = {id: delivery.failure or delivery.reply for id, delivery in deliveries.items()}
        bodies |= dict.fromkeys(sitters, Failure(code=FailureCode.SAT_OUT, reason=rows.SAT_OUT))
        nodes = sorted((message.envelope.node_id, id) for id, message in addressed.items())
        return [Reply(node_id, bodies.get(id, ABSENT)) for node_id, id in nodes]
