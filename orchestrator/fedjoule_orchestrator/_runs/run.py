"""A run in progress: it answers the `ServerApp`'s calls, one exchange after another."""

import asyncio
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

from fedjoule import FedjouleError, InputError, Scenario
from fedjoule._errors import ResumableError
from fedjoule._text import named
from fedjoule_orchestrator._devices.registry import Registry
from fedjoule_orchestrator._ledger.journal import Reply
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, EvaluationRow
from fedjoule_orchestrator._memory import collect_now_and_then
from fedjoule_orchestrator._rounds.exchange import Exchange
from fedjoule_orchestrator._rounds.relayed_delivery import RelayedDelivery
from fedjoule_orchestrator._rounds.round import TrainingRound
from fedjoule_orchestrator._rounds.rows import (
    device_round_rows,
    round_record,
    round_row,
    round_summary,
)
from fedjoule_orchestrator._runs.exchange_log import ExchangeLog, Request
from fedjoule_orchestrator._runs.members import Members
from fedjoule_orchestrator._runs.planner import RoundPlanner
from fedjoule_orchestrator._runs.recorder import RunRecorder
from fedjoule_proto._wire import FailureCode, assignment_to_wire, optional, stable_id
from fedjoule_proto.v1 import operator_pb2 as pb
from fedjoule_proto.v1.agent_pb2 import Task
from fedjoule_proto.v1.common_pb2 import Failure

_ATTEMPTS_AT_A_ROUND = 3
# A reply may be this many times the larger of its message and the scenario's update.
_REPLY_GROWTH = 16
_LEAST_REPLY_LIMIT_BYTES = 64 * 2**20
# Trying again would end the same way.
_LASTING_FAILURES = (FailureCode.APP_RAISED, FailureCode.REFUSED)
# One device may lag the others by this many of a SuperLink's round trips.
_LAG_IN_ROUND_TRIPS = 2.0


@dataclass(kw_only=True)
class Run:
    scenario: Scenario
    settings: pb.RunRequest
    max_update_bytes: int
    registry: Registry
    recorder: RunRecorder
    members: Members
    steering: RoundPlanner
    transcript: ExchangeLog
    # When the latest round ended, on the run's clock.
    last_end_seconds: float
    last_participants: Sequence[str] = ()
    _playing: Exchange | None = None

    async def list_nodes(self, sequence: int, call: int) -> pb.ListNodesResponse:
        """What the strategy may sample from: the ready devices that the selector chooses."""
        if self.transcript.is_past(sequence):
            return self.transcript.past_listing(sequence, call)
        await self._await_quorum(sorted(self.members.joined))
        ids = ready_ids = self.members.ready_ids
        if self.recorder.rounds_completed < self.scenario.rounds:
            ids = await self.steering.select(self.members.fleet(ready_ids))
        return pb.ListNodesResponse(node_ids=map(stable_id, ids), connected=len(ready_ids))

    async def exchange(self, request: Request) -> list[Reply]:
        """A reply or a failure for each message, in order of node id."""
        if self.transcript.is_past(request.header.sequence):
            return await self.transcript.past_replies(request)
        addressed = self._addressed(request)
        collect_now_and_then(request.header.sequence)
        if request.is_training or self.recorder.rounds_completed:
            self.recorder.start_clock()
        if request.is_training:
            return await self._train(request, addressed)
        exchange = Exchange(
            self._quorum(len(addressed)), optional(self.settings, "patience_seconds")
        )
        for id in addressed.keys() & self.members.ready:
            task = self._task(request, addressed[id], self.recorder.rounds_completed)
            exchange.add(self.members.ready[id], *task)
        await self._play(exchange, request)
        replies = self._replies(exchange, request)
        await self.transcript.commit(request, replies, self.members.ready_ids)
        return replies

    def record_evaluation(self, evaluation: pb.Evaluation) -> None:
        figures = (optional(evaluation, name) for name in ("accuracy", "loss"))
        accuracy, loss = (f if f is not None and math.isfinite(f) else None for f in figures)
        row = EvaluationRow(self.recorder.run_id, evaluation.round, accuracy, loss)
        self.recorder.commit(row, elapsed_seconds=self.recorder.elapsed_seconds)

    def note_arrivals(self, arrivals: Sequence[pb.Arrival]) -> None:
        """Replies have come through the SuperLink. Those of past exchanges are ignored."""
        deliveries = self._playing.deliveries if self._playing else {}
        for arrival in arrivals:
            delivery = deliveries.get(self.members.ids_by_node.get(arrival.node_id, ""))
            if isinstance(delivery, RelayedDelivery):
                delivery.arrive(arrival)

    async def _train(self, request: Request, addressed: dict[str, pb.Outgoing]) -> list[Reply]:
        recorder = self.recorder
        if recorder.rounds_completed >= self.scenario.rounds:
            raise InputError(
                f"the app starts round {self.scenario.rounds + 1}, but the scenario has "
                f"{self.scenario.rounds}. Have it read {self.scenario.app.rounds_key!r}."
            )
        needed = self._quorum(len(addressed))
        self.members.excuse_all_but(addressed)
        for attempts_left in reversed(range(_ATTEMPTS_AT_A_ROUND)):
            await self._await_quorum(list(addressed))
            start_seconds, start_at = recorder.elapsed_seconds, time.monotonic()
            played = await self._plan(request, addressed, needed)
            await self._play(played, request)
            if len(played.answered) >= needed:
                break
            self._judge_failed_round(played, needed, attempts_left)
            self.steering.note_outage()

        row = round_row(
            recorder.run_id,
            played,
            self.members,
            start_seconds=start_seconds,
            start_at=start_at,
            gap_seconds=start_seconds - self.last_end_seconds,
        )
        parts = device_round_rows(recorder.run_id, played, self.members)
        replies = self._replies(played, request)
        await self.transcript.commit(request, replies, self.members.ready_ids, row, *parts)
        recorder.rounds_completed = row.round
        self.last_end_seconds = row.start_seconds + row.duration_seconds
        recorder.news.put_nowait(pb.RunEvent(round=round_summary(row, parts, played)))
        self._note_speeds(parts)
        await self.steering.observe(round_record(row, parts))
        return replies

    async def _plan(
        self, request: Request, addressed: dict[str, pb.Outgoing], needed: int
    ) -> TrainingRound:
        present = {id: self.members.ready[id] for id in self.members.ready_ids if id in addressed}
        self.last_participants = list(present)
        round_plan = await self.steering.plan_round(self.members.fleet(list(present)))
        patience_seconds = optional(self.settings, "patience_seconds")
        played = TrainingRound(round_plan, self.registry, needed, patience_seconds)
        for assignment in round_plan.assignments:
            id = assignment.device.id
            task, payload, most_bytes = self._task(request, addressed[id], round_plan.round)
            task.assignment.CopyFrom(assignment_to_wire(assignment))
            played.add(present[id], task, payload, most_bytes)
        return played

    def _task(self, request: Request, message: pb.Outgoing, round: int) -> tuple[Task, bytes, int]:
        """A task, its payload, and the most bytes that its reply may have."""
        payload = request.payloads[message.payload_index]
        task = Task(
            run_id=self.recorder.run_id,
            sequence=request.header.sequence,
            round=round,
            envelope=message.envelope,
            through_superlink=self.settings.HasField("superlink_seconds"),
        )
        if task.through_superlink:
            return task, payload, self.max_update_bytes
        usual_bytes = max(len(payload), int(self.scenario.devices.update_bits.max()) // 8)
        most_bytes = max(_REPLY_GROWTH * usual_bytes, _LEAST_REPLY_LIMIT_BYTES)
        return task, payload, min(most_bytes, self.max_update_bytes)

    async def _play(self, exchange: Exchange, request: Request) -> None:
        overdue = None
        if self.recorder.is_ticking:
            left_seconds = self.scenario.deadline_seconds - self.recorder.elapsed_seconds
            if left_seconds > 0:
                loop = asyncio.get_running_loop()
                overdue = loop.call_later(
                    left_seconds, self.recorder.tell, "the deadline has passed"
                )
        if self.settings.HasField("superlink_seconds") and exchange.deliveries:
            exchange.transport_lag_seconds = _LAG_IN_ROUND_TRIPS * self.settings.superlink_seconds
            tasks = {stable_id(id): d.task.task_id for id, d in exchange.deliveries.items()}
            self.recorder.news.put_nowait(pb.RunEvent(dispatch=pb.Dispatch(task_ids=tasks)))
        try:
            self._playing = exchange
            await exchange.run(optional(request.header, "timeout_seconds"))
        finally:
            self._playing = None
            if overdue:
                overdue.cancel()
        what = "update" if request.is_training else "reply"
        for delivery in exchange.deliveries.values():
            if delivery.failure is None:
                continue
            if delivery.is_dropped:
                self.registry.drop(delivery.id, "update", delivery.failure.reason)
            if delivery.failure.code != FailureCode.DEVICE_GONE:
                text = f"device {delivery.id!r} gave no {what}: {delivery.failure.reason}"
                self.recorder.record("short" if request.is_training else "warning", text)

    def _judge_failed_round(self, played: TrainingRound, needed: int, attempts_left: int) -> None:
        failures = [(d.id, d.failure) for d in played.deliveries.values() if d.failure is not None]
        lasting = [(id, failure) for id, failure in failures if failure.code in _LASTING_FAILURES]
        problem = (
            f"round {played.round_plan.round} has {len(played.answered)} of the {needed} updates "
            "that its quorum needs"
        )
        for id, failure in (lasting or failures)[:1]:
            problem += f"; on device {id!r}, {failure.reason}"
        if not attempts_left or len(played.deliveries) - len(lasting) < needed:
            raise FedjouleError(problem)
        self.recorder.record("warning", f"{problem}; trying the round again")

    def _note_speeds(self, parts: Sequence[DeviceRoundRow]) -> None:
        for part in parts:
            if part.failure is None and (member := self.members.ready.get(part.device)):
                member.last_compute_seconds, member.is_straggling = part.compute_seconds, False

    async def _await_quorum(self, ids: Sequence[str]) -> None:
        needed, seconds = self._quorum(len(ids)), self.settings.wait_seconds

        def is_met() -> bool:
            return sum(id in self.members.ready for id in ids) >= needed

        if is_met():
            return
        self.steering.note_outage()
        absent = named(sorted(id for id in ids if id not in self.members.ready))
        self.recorder.tell(f"short of a quorum; waiting up to {seconds:g} s for {absent}")
        if not await self.members.wait_until(is_met, seconds):
            raise ResumableError(
                f"a round needs {needed} of its {len(ids)} devices, and {absent} did not come back "
                f"within {seconds:g} s. Start them, then"
            )

    def _quorum(self, devices: int) -> int:
        return max(math.ceil(self.settings.quorum * devices - 1e-9), 1)

    def _addressed(self, request: Request) -> dict[str, pb.Outgoing]:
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

    def _replies(self, exchange: Exchange, request: Request) -> list[Reply]:
        absent = Failure(code=FailureCode.DEVICE_GONE, reason="the device is not connected")
        replies = []
        for node_id in sorted(message.envelope.node_id for message in request.header.messages):
            delivery = exchange.deliveries.get(self.members.ids_by_node[node_id])
            body = absent if delivery is None else delivery.failure or delivery.reply
            replies.append(Reply(node_id, body))
        return replies
