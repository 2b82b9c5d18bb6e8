"""The tasks of `push_messages`. Each runs by itself, and its reply waits for a pull.

Only a pull that brings replies is committed. The caller keeps each message until then, and pushes
it again after a restart, so a task is lost and repeated just as an unfinished round is.
"""

import asyncio
import time
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Protocol

from fedjoule import FedjouleError
from fedjoule._control import Assignment, RoundPlan
from fedjoule._rounds import (
    ChannelQueue,
    QueuedUploads,
    RoundMachine,
    RoundRules,
    Uploads,
    events,
)
from fedjoule_orchestrator._ledger.journal import Reply
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, RoundRow, Row
from fedjoule_orchestrator._rounds import rows
from fedjoule_orchestrator._rounds.delivery import ABSENT, Delivery
from fedjoule_orchestrator._runs.compression import RunCompression
from fedjoule_orchestrator._runs.exchange_log import ExchangeLog, Request
from fedjoule_orchestrator._runs.forecast import Forecast
from fedjoule_orchestrator._runs.members import Member, Members
from fedjoule_orchestrator._runs.planner import RoundPlanner
from fedjoule_orchestrator._runs.pushed_rounds import EndedTask, PushedRounds
from fedjoule_orchestrator._runs.recorder import RunRecorder
from fedjoule_proto._wire import FailureCode, Payload, stable_id
from fedjoule_proto.v1.common_pb2 import Failure
from fedjoule_proto.v1.operator_pb2 import Outgoing, RunRequest

# A pull waits this long for a reply, so that an app which polls without a pause does not spin.
_PULL_SECONDS = 0.02
# Once every device has failed this often in a row, an app that pushes again would do so for ever.
_FAILURES_IN_A_ROW = 3
# The longest that a task waits for a device that was lost, before the app is told of its failure.
_RETURN_SECONDS = 30.0


class _Run(Protocol):
    """What pushed tasks share with the run's other exchanges."""

    settings: RunRequest
    recorder: RunRecorder
    members: Members
    planner: RoundPlanner
    exchanges: ExchangeLog
    forecast: Forecast
    compression: RunCompression
    last_end_seconds: float

    def addressees(self, request: Request) -> dict[str, Outgoing]: ...

    def metered_round(self, request: Request) -> int: ...

    def make_delivery(
        self,
        request: Request,
        message: Outgoing,
        member: Member,
        round: int,
        assignment: Assignment | None = None,
    ) -> Delivery: ...

    async def play(
        self,
        machine: RoundMachine,
        deliveries: Mapping[str, Delivery],
        uploads: Uploads,
        request: Request,
    ) -> events.Verdict: ...

    async def complete_round(
        self, played: rows.PlayedRound, row: RoundRow, parts: Sequence[DeviceRoundRow]
    ) -> None: ...


class PushedTasks:
    """A device has at most one at a time. The caller holds any further message back."""

    def __init__(self, run: _Run) -> None:
        self._run, self._rounds = run, PushedRounds(run.recorder, run.members)
        # Until it is pulled. The result is None for a device that was not there.
        self._tasks: dict[str, asyncio.Task[EndedTask | None]] = {}
        self._queues: dict[str, ChannelQueue] = defaultdict(ChannelQueue)
        self._failures: Counter[str] = Counter()
        self._unmatched_since: float | None = None

    async def answer(self, request: Request) -> list[Reply]:
        is_past = self._run.exchanges.is_past(request.header.sequence)
        if request.header.mode != request.header.PUSH:
            return await (self._pull_again(request) if is_past else self._pull(request))
        if not is_past:
            await self._push(request)
        return []

    async def conclude(self) -> bool:
        """Enter the round that is open. Returns whether any round was of pushed tasks."""
        closed, _ = self._rounds.take([], self._run.last_end_seconds, is_last=True)
        for each in closed:
            self._run.recorder.commit(each.row, *each.parts)
            await self._run.complete_round(*each)
        return self._rounds.has_begun

    async def close(self) -> None:
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)

    async def _push(self, request: Request) -> None:
        run, members = self._run, self._run.members
        if not members.ready:
            await members.await_quorum(sorted(members.joined))
        # A push whose answer was lost comes twice.
        messages = {id: m for id, m in run.addressees(request).items() if id not in self._tasks}
        if request.is_work:
            run.recorder.start_clock()
        present = {id: members.ready[id] for id in messages if id in members.ready}
        is_planned = request.is_training and present
        plan = await self._plan(request, messages, list(present)) if is_planned else None
        for id, message in messages.items():
            work = self._play(request, message, present.get(id), plan)
            self._tasks[id] = asyncio.create_task(work)

    async def _plan(
        self, request: Request, messages: Mapping[str, Outgoing], ids: list[str]
    ) -> RoundPlan:
        """As a round of all the devices that are at work, of which these take their parts."""
        run, rounds_done, company = self._run, self._rounds.begin(ids), self._rounds.company
        fleet = run.members.fleet([id for id in run.members.ready_ids if id in company])
        demands = run.forecast.demands(request, fleet, messages, rounds_done)
        round_plan = await run.planner.plan_round(fleet, demands)
        run.compression.mode = round_plan.plan.compression
        return round_plan

    async def _play(
        self, request: Request, message: Outgoing, member: Member | None, plan: RoundPlan | None
    ) -> EndedTask | None:
        if member is None:
            return None
        run, id = self._run, member.device.id
        part = next(each for each in plan.assignments if each.device.id == id) if plan else None
        round = run.metered_round(request)
        # As on a SuperLink, only the message's own life limits it.
        seconds = message.envelope.ttl_seconds
        rules = RoundRules(round, quorum=1, timeout_seconds=seconds)
        machine, began_at = RoundMachine(rules, run.members.punctuality), None
        while True:
            delivery = run.make_delivery(request, message, member, round, part)
            uploads = self._queued(part) if part else Uploads()
            verdict = await run.play(machine, {id: delivery}, uploads, request)
            began_at = began_at or machine.started_at
            may_retry = isinstance(verdict, events.Retry) and delivery.can_resume
            if not (may_retry and (back := await self._await_return(id, began_at + seconds))):
                break
            member = back
        await run.compression.review(request, [delivery])
        times = began_at, uploads.zero_at, machine.ended_at, uploads.waited_seconds
        return EndedTask(delivery, plan, *times)

    def _queued(self, part: Assignment) -> QueuedUploads:
        cell, is_wired = part.device.cell, part.device.link == "wired"
        seat = None if is_wired else self._run.planner.cells.airtime.seats[cell]
        return QueuedUploads(part, self._queues[cell], seat)

    async def _await_return(self, id: str, expires_at: float) -> Member | None:
        """Its agent has kept the bytes that it got, and its answer."""
        members, wait_seconds = self._run.members, self._run.settings.wait_seconds
        seconds = min(_RETURN_SECONDS, wait_seconds, expires_at - time.monotonic())
        await members.wait_until(lambda: id in members.ready, seconds)
        return members.ready.get(id)

    async def _pull(self, request: Request) -> list[Reply]:
        ids = self._run.members.ids_by_node
        if lost := [node for node in request.header.awaited if ids.get(node) not in self._tasks]:
            return [Reply(node, Failure(code=FailureCode.NOT_STARTED)) for node in lost]
        if self._tasks:
            seconds = None if request.header.mode == request.header.PULL_WAITING else _PULL_SECONDS
            await asyncio.wait(self._tasks.values(), timeout=seconds, return_when="FIRST_COMPLETED")
        ended = {id: task.result() for id, task in self._tasks.items() if task.done()}
        if not ended:
            return []
        replies = []
        for id in sorted(ended, key=stable_id):
            delivery = (task := ended[id]) and task.delivery
            body = (delivery.failure or delivery.reply) if delivery else ABSENT
            replies.append(Reply(stable_id(id), body))
            self._note_outcome(id, body)
        run, ordered = self._run, [(id, ended[id]) for id in sorted(ended, key=stable_id)]
        closed, open_round = self._rounds.take(ordered, run.last_end_seconds)
        its_rows: list[Row] = [each.row for each in closed]
        its_rows += [part for each in closed for part in each.parts]
        members = run.members.ready_ids
        await run.exchanges.commit(request, replies, members, *its_rows, open_round=open_round)
        for id in ended:
            del self._tasks[id]
        for each in closed:
            await run.complete_round(*each)
        return replies

    def _note_outcome(self, id: str, body: Payload | Failure) -> None:
        self._failures[id] = self._failures[id] + 1 if isinstance(body, Failure) else 0
        is_hopeless = all(
            self._failures[each] >= _FAILURES_IN_A_ROW for each in {*self._failures, *self._tasks}
        )
        if isinstance(body, Failure) and is_hopeless:
            raise FedjouleError(
                f"the last {_FAILURES_IN_A_ROW} messages to each device have all failed; "
                f"on device {id!r}, {body.reason}"
            )

    async def _pull_again(self, request: Request) -> list[Reply]:
        """In a replay. A pull that brought nothing left no record, and brings nothing again."""
        if (replies := await self._run.exchanges.past_pull(request)) is not None:
            self._unmatched_since = None
            return replies
        self._unmatched_since = self._unmatched_since or time.monotonic()
        is_stuck = time.monotonic() - self._unmatched_since > self._run.settings.wait_seconds
        if is_stuck or request.header.mode == request.header.PULL_WAITING:
            raise FedjouleError(
                f"the run cannot be resumed: in exchange {request.header.sequence} the ServerApp "
                "now pulls other messages than before. What it pushes must follow from the "
                "replies and from seeded random generators, and not from the time."
            )
        await asyncio.sleep(_PULL_SECONDS)
        return []
