"""Plan a run's rounds with the policy in force, and with a built-in one when that fails."""

import asyncio
import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from typing import TypeVar

import fedjoule
from fedjoule import FedjouleError, Fleet, InfeasibleError, PolicyError, RoundRecord, Scenario
from fedjoule._control import AppDemands, Controller, RoundPlan
from fedjoule._plans import flat_out, plan_or_fastest
from fedjoule_orchestrator._devices.cells import RunCells
from fedjoule_orchestrator._ledger.rows import EvaluationRow
from fedjoule_orchestrator._policy_host.worker import PolicyLostError, PolicyWorker
from fedjoule_orchestrator._runs.recorder import RunRecorder
from fedjoule_orchestrator._settings import DEFAULT_POLICY
from fedjoule_proto.v1.operator_pb2 import PolicyChange, RunRequest

# A plugin that hangs costs time in every round that asks it.
_FAILURES_IN_A_ROW = 3
_SELECTOR_SECONDS = 30.0

_Answer = TypeVar("_Answer")


def plan_with_fallback_policy(scenario: Scenario) -> fedjoule.Plan:
    return fedjoule.plan(replace(scenario, policy_options={}), DEFAULT_POLICY)


class RoundPlanner:
    """Policies block and the controller is not thread-safe, so calls take turns in a thread."""

    def __init__(
        self,
        scenario: Scenario,
        request: RunRequest,
        worker: PolicyWorker,
        recorder: RunRecorder,
        cells: RunCells,
    ) -> None:
        self.cells = cells
        self._scenario, self._worker, self._recorder = scenario, worker, recorder
        self._controller = Controller(
            scenario,
            worker,
            closed_loop=not request.open_loop,
            seed=request.seed,
            transport_seconds=request.superlink_seconds,
        )
        self._turn = asyncio.Lock()
        self._failures = 0
        self._planned_rounds = 0
        self._deadline_lost = self._is_closed = False
        self._planned_slack_seconds: float | None = None

    @property
    def policy(self) -> str:
        return self._worker.name

    @property
    def slack_seconds(self) -> float | None:
        """As of the latest plan, and never more than is left, should a round hang."""
        if self._planned_slack_seconds is None:
            return None
        left_seconds = self._scenario.deadline_seconds - self._recorder.elapsed_seconds
        return min(self._planned_slack_seconds, left_seconds)

    @property
    def selects_all(self) -> bool:
        return self._scenario.selector == "all"

    async def select(self, available: Fleet) -> list[str]:
        if self.selects_all:
            return list(available.ids)
        async with self._turn:
            elapsed_seconds = self._recorder.elapsed_seconds
            return await self._ask_selector(
                lambda: self._controller.select(available, elapsed_seconds)
            )

    async def warm_up(self, devices: Fleet) -> None:
        """Plan once before the clock starts. This warms the policy up, and raises its faults.

        Other runs in its cells learn from that plan what to allow for.
        """
        chosen = set(await self.select(devices))
        devices = devices.take([row for row, id in enumerate(devices.ids) if id in chosen])
        # The strategy may sample fewer devices than these, so the first round judges the deadline.
        with contextlib.suppress(InfeasibleError):
            whole = replace(self._scenario, devices=devices)
            plan = await asyncio.to_thread(plan_or_fastest, self._worker, whole)
            slack_seconds = whole.deadline_seconds - flat_out(plan).duration_seconds
            self.cells.airtime.announce(plan, slack_seconds / whole.rounds)
            await self.cells.await_long_grants()

    def expect_rounds(self, rounds: int) -> None:
        if rounds != self._scenario.rounds:
            self._scenario = replace(self._scenario, rounds=rounds)
            self._controller.expect_rounds(rounds)

    async def plan_round(self, devices: Fleet, demands: AppDemands) -> RoundPlan:
        def plan() -> RoundPlan:
            # The clock is read anew for the fallback, since a policy that hung has used time up.
            return self._controller.plan_round(devices, self._recorder.elapsed_seconds, demands)

        async with self._turn:
            self._planned_rounds = self._recorder.rounds_completed + 1
            self._controller.planner = self._worker
            self.cells.follow()
            self._controller.expect_waits(self.cells.airtime.longest_wait_seconds)
            try:
                round_plan = await asyncio.to_thread(plan)
                self._failures = 0
            except FedjouleError as error:
                if self._planned_rounds == 1:
                    raise
                self._controller.planner = plan_with_fallback_policy
                round_plan = await asyncio.to_thread(plan)
                self._note_fallback(error)
            if not demands.allow(round_plan.plan):
                self._controller.planner = plan_with_fallback_policy
                round_plan = await asyncio.to_thread(plan)
                self._recorder.record(
                    "warning",
                    f"{DEFAULT_POLICY} plans the rounds for which {self.policy} gives out work "
                    "that the app cannot take: it needs every device, or has no key for its steps",
                )
        self._planned_slack_seconds = round_plan.slack_seconds
        self.cells.airtime.announce(round_plan.plan, round_plan.spare_seconds)
        if round_plan.deadline_lost and not self._deadline_lost:
            self._deadline_lost = True
            self._recorder.record(
                "warning",
                f"before round {round_plan.round} the deadline looked out of reach, by "
                f"{-round_plan.slack_seconds:.3g} s; going on flat out",
            )
        return round_plan

    async def observe(self, record: RoundRecord) -> None:
        async with self._turn:
            if self.selects_all:
                self._controller.observe(record)
            else:
                await self._ask_selector(lambda: self._controller.observe(record))

    def note_evaluation(self, row: EvaluationRow) -> None:
        if row.accuracy is not None:
            self._controller.note_accuracy(row.round, row.accuracy)

    def note_outage(self) -> None:
        self._controller.note_outage()

    async def swap(self, name: str, devices: Fleet, *, dry_run: bool) -> PolicyChange:
        """Raises, and changes nothing, if the new policy fails or cannot meet what is left."""
        candidate = PolicyWorker(name)
        try:
            await asyncio.to_thread(candidate.load)
            async with self._turn:
                left = self._remaining(devices)
            plans = await self._compare(candidate, left) if self._rounds_to_plan else {}
            async with self._turn:
                change = PolicyChange(old_policy=self.policy, new_policy=name)
                # The last round may have begun meanwhile, or the run may have ended.
                if rounds := self._rounds_to_plan:
                    change.run_id, change.rounds_left = self._recorder.run_id, rounds
                    change.first_round = self._scenario.rounds - rounds + 1
                    for field, plan in plans.items():
                        setattr(change, field, plan.energy_joules * rounds / left.rounds)
                    if not dry_run:
                        candidate = self._adopt(candidate, change.first_round)
            return change
        finally:
            candidate.close()

    def close(self) -> None:
        self._is_closed = True
        self._worker.close()

    @property
    def _rounds_to_plan(self) -> int:
        begun = max(self._planned_rounds, self._recorder.rounds_completed)
        return 0 if self._is_closed else self._scenario.rounds - begun

    async def _ask_selector(self, call: Callable[[], _Answer]) -> _Answer:
        """In a daemon thread, so that one that hangs holds up neither the leases nor our exit."""
        answer: Future[_Answer] = Future()
        answer.set_running_or_notify_cancel()

        def work() -> None:
            try:
                answer.set_result(call())
            except Exception as error:
                answer.set_exception(error)

        threading.Thread(target=work, name="selector", daemon=True).start()
        try:
            async with asyncio.timeout(_SELECTOR_SECONDS):
                return await asyncio.wrap_future(answer)
        except TimeoutError:
            name = self._scenario.selector
            raise FedjouleError(f"selector {name!r} took over {_SELECTOR_SECONDS:g} s") from None

    async def _compare(self, candidate: PolicyWorker, left: Scenario) -> dict[str, fedjoule.Plan]:
        """Both policies' plans, by the field of `PolicyChange` that takes their energy."""
        refusal = f"{candidate.name} is refused, and {self.policy} stays"
        try:
            plan = await asyncio.to_thread(plan_or_fastest, candidate, left)
        except InfeasibleError as error:
            raise InfeasibleError(f"{refusal}: {error}", error.min_duration_seconds) from None
        except (PolicyError, PolicyLostError) as error:
            raise PolicyError(f"{refusal}: {error}") from None
        if plan.scenario.deadline_seconds > left.deadline_seconds:
            raise InfeasibleError(
                f"{refusal}: it needs {plan.duration_seconds:.3g} s for the {left.rounds} rounds "
                f"to go, and the deadline leaves {round(left.deadline_seconds, 3):.3g} s for them.",
                plan.duration_seconds,
            )
        plans = {"new_joules": plan}
        with contextlib.suppress(FedjouleError):
            plans["old_joules"] = await asyncio.to_thread(plan_or_fastest, self._worker, left)
        return plans

    def _remaining(self, devices: Fleet) -> Scenario:
        """As of the last commit, since the round in progress is among those to go."""
        return self._controller.remaining_scenario(devices, self._recorder.row.elapsed_seconds)

    def _adopt(self, worker: PolicyWorker, first_round: int) -> PolicyWorker:
        """Return the worker that it replaces."""
        text = f"the policy is {worker.name} from round {first_round}, in place of {self.policy}"
        self._recorder.commit(policy=worker.name)
        self._recorder.record("policy", text)
        old, self._worker, self._failures = self._worker, worker, 0
        return old

    def _note_fallback(self, error: FedjouleError) -> None:
        text = f"round {self._planned_rounds} falls back to {DEFAULT_POLICY}: {error}"
        self._recorder.record("fallback", text)
        self._failures += 1
        if self._failures == _FAILURES_IN_A_ROW and self.policy != DEFAULT_POLICY:
            self._adopt(PolicyWorker(DEFAULT_POLICY), self._planned_rounds + 1).close()
