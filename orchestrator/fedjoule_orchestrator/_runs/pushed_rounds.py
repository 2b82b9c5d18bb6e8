"""Count the updates of pushed tasks as rounds, for the planner and for the ledger."""

import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from fedjoule import Plan
from fedjoule._control import RoundPlan
from fedjoule._plans import flat_out_reference
from fedjoule._rounds import group_into_rounds
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, RoundRow
from fedjoule_orchestrator._rounds import rows
from fedjoule_orchestrator._rounds.delivery import Delivery
from fedjoule_orchestrator._runs.members import Members
from fedjoule_orchestrator._runs.recorder import RunRecorder


class EndedTask(NamedTuple):
    delivery: Delivery
    # None for a message that is not of training.
    round_plan: RoundPlan | None
    # On the monotonic clock, as in `PlayedRound`.
    sending_at: float
    zero_at: float
    ended_at: float
    cell_wait_seconds: float


class ClosedRound(NamedTuple):
    played: rows.PlayedRound
    row: RoundRow
    parts: list[DeviceRoundRow]


class _Update(NamedTuple):
    # The task, as a round of its own.
    played: rows.PlayedRound
    part: DeviceRoundRow
    # Its device's share of a round flat out: in all, and above idle.
    flat_out_joules: tuple[float, float]


class PushedRounds:
    def __init__(self, recorder: RunRecorder, members: Members) -> None:
        self._recorder, self._members = recorder, members
        self._training: set[str] = set()
        # Those that the latest pull freed while others went on. They are likely to be asked again.
        self._freed: set[str] = set()
        self._most_at_once = self._updates = 0
        self._open: dict[str, _Update] = {}

    @property
    def has_begun(self) -> bool:
        return self._most_at_once > 0

    @property
    def company(self) -> set[str]:
        """The devices that share the channel these days."""
        return self._training | self._freed

    def begin(self, ids: Sequence[str]) -> int:
        """These start to train. Returns how many rounds' worth of tasks were started before.

        A round's worth is as many as have ever trained at once.
        """
        if not self.has_begun:
            self._updates = self._recorder.count_updates()
            self._most_at_once = round(self._updates / max(self._recorder.rounds_completed, 1))
            self._members.round_of_report = self._round_of_report
        started = self._updates + len(self._training)
        self._training.update(ids)
        self._most_at_once = max(self._most_at_once, len(self._training), 1)
        return started // self._most_at_once

    def take(
        self,
        ended: Sequence[tuple[str, EndedTask | None]],
        last_end_seconds: float,
        *,
        is_last: bool = False,
    ) -> tuple[list[ClosedRound], list[RoundRow | DeviceRoundRow]]:
        """The rounds that these tasks complete, and what they add to the one left open.

        A task that failed is in none.
        """
        freed = self._training & {id for id, _ in ended}
        self._training -= freed
        self._freed = freed if self._training else set()
        delivered = {
            id: self._update(task, task.round_plan)
            for id, task in ended
            if task and task.round_plan and task.delivery.failure is None
        }
        self._updates += len(delivered)
        goes_on = bool(self._training) and not is_last
        groups, left = group_into_rounds(list(self._open), delivered, are_more_training=goes_on)
        closed = []
        for number, ids in enumerate(groups, self._recorder.rounds_completed + 1):
            updates = [(self._open if id in self._open else delivered).pop(id) for id in ids]
            closed.append(self._close(number, updates, last_end_seconds))
            last_end_seconds = closed[-1].row.start_seconds + closed[-1].row.duration_seconds
        self._open = {id: self._open.get(id) or delivered[id] for id in left}
        if groups:
            self._members.excuse_all_but({*groups[-1], *left, *self._training})
        if not (added := [delivered[id].part for id in left if id in delivered]):
            return closed, []
        number = self._recorder.rounds_completed + len(closed) + 1
        row = self._close(number, list(self._open.values()), last_end_seconds).row
        return closed, [row, *(part._replace(round=number) for part in added)]

    def _update(self, task: EndedTask, round_plan: RoundPlan) -> _Update:
        delivery = task.delivery
        played = rows.PlayedRound(
            run_id=self._recorder.run_id,
            round_plan=round_plan,
            deliveries={delivery.id: delivery},
            spending=defaultdict(rows.Spending, self._members.take_spending([delivery.id])),
            start_seconds=0.0,
            gap_seconds=0.0,
            planning_at=task.sending_at,
            sending_at=task.sending_at,
            zero_at=task.zero_at,
            ended_at=task.ended_at,
            cell_wait_seconds=task.cell_wait_seconds,
        )
        (part,) = rows.device_round_rows(played, delivery.id)
        return _Update(played, part, _flat_out_joules(round_plan.plan, delivery.id))

    def _close(
        self, number: int, updates: Sequence[_Update], last_end_seconds: float
    ) -> ClosedRound:
        """Rounds follow one another in the ledger, though their tasks overlap."""
        tasks = [update.played for update in updates]
        clock_zero_at = time.monotonic() - self._recorder.elapsed_seconds
        start_at = max(min(task.sending_at for task in tasks), clock_zero_at + last_end_seconds)
        played = replace(
            tasks[-1],
            round_plan=replace(tasks[-1].round_plan, round=number),
            deliveries={id: each for task in tasks for id, each in task.deliveries.items()},
            start_seconds=start_at - clock_zero_at,
            planning_at=start_at,
            sending_at=start_at,
            zero_at=start_at,
            ended_at=max(start_at, *(task.ended_at for task in tasks)),
            cell_wait_seconds=max(task.cell_wait_seconds for task in tasks),
        )
        total, above_idle = map(sum, zip(*(u.flat_out_joules for u in updates), strict=True))
        row = rows.round_row(played)._replace(
            flat_out_joules=total, flat_out_above_idle_joules=above_idle
        )
        parts = [update.part._replace(round=number) for update in updates]
        return ClosedRound(played, row, parts)

    def _round_of_report(self, id: str) -> int:
        """A task's round is not known when it is sent, so its energy goes where its update will."""
        return self._recorder.rounds_completed + (id in self._training) + (id in self._open)


def _flat_out_joules(like: Plan, id: str) -> tuple[float, float]:
    plan = flat_out_reference(like)
    row = list(plan.scenario.devices.ids).index(id)
    above_idle_joules = float(plan.round_above_idle_joules[row])
    idle_joules = float(plan.scenario.devices.idle_power_watts[row]) * plan.round_seconds
    return above_idle_joules + idle_joules, above_idle_joules
