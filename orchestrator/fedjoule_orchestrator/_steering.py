"""Plan a run's rounds with the policy in force, and with a built-in one when that fails."""

import asyncio
import contextlib
from dataclasses import replace
from functools import partial

import fedjoule
from fedjoule import FedjouleError, Fleet, InfeasibleError, RoundRecord, Scenario
from fedjoule._control.controller import Controller, RoundPlan
from fedjoule._control.haste import plan_or_hurry
from fedjoule_orchestrator._logbook import Logbook
from fedjoule_orchestrator._policy_worker import PolicyWorker
from fedjoule_orchestrator._settings import DEFAULT_POLICY
from fedjoule_proto.v1.operator_pb2 import PolicyChange, RunRequest

# A plugin that hangs costs time in every round that asks it.
_FAILURES_IN_A_ROW = 3


def plan_with_fallback_policy(scenario: Scenario) -> fedjoule.Plan:
    return fedjoule.plan(replace(scenario, policy_options={}), DEFAULT_POLICY)


class Steering:
    """Policies block and the controller is not thread-safe, so calls take turns in a thread."""

    def __init__(
        self, scenario: Scenario, request: RunRequest, worker: PolicyWorker, logbook: Logbook
    ) -> None:
        self._scenario, self._worker, self._logbook = scenario, worker, logbook
        self._controller = Controller(
            scenario, worker, closed_loop=not request.open_loop, seed=request.seed
        )
        self._turn = asyncio.Lock()
        self._failures = 0
        self._planned_rounds = 0
        self._deadline_lost = False

    @property
    def policy(self) -> str:
        return self._worker.name

    async def select(self, available: Fleet) -> list[str]:
        if self._scenario.selector == "all":
            return list(available.ids)
        async with self._turn:
            elapsed_seconds = self._logbook.elapsed_seconds
            return await asyncio.to_thread(self._controller.select, available, elapsed_seconds)

    async def check_feasible(self, devices: Fleet) -> None:
        """Plan once before the clock starts. This warms the policy up, and raises its faults."""
        chosen = set(await self.select(devices))
        devices = devices.take([row for row, id in enumerate(devices.ids) if id in chosen])
        await asyncio.to_thread(self._worker, replace(self._scenario, devices=devices))

    async def plan_round(self, devices: Fleet) -> RoundPlan:
        async with self._turn:
            plan = partial(self._controller.plan_round, devices, self._logbook.elapsed_seconds)
            self._planned_rounds = self._logbook.rounds_completed + 1
            self._controller.planner = self._worker
            try:
                round_plan = await asyncio.to_thread(plan)
                self._failures = 0
            except FedjouleError as error:
                if self._planned_rounds == 1:
                    raise
                self._controller.planner = plan_with_fallback_policy
                round_plan = await asyncio.to_thread(plan)
                self._note_fallback(error)
        if round_plan.deadline_lost and not self._deadline_lost:
            self._deadline_lost = True
            self._logbook.record(
                "warning",
                f"before round {round_plan.round} the deadline looked out of reach, by "
                f"{-round_plan.slack_seconds:.3g} s; going on flat out",
            )
        return round_plan

    async def observe(self, record: RoundRecord) -> None:
        async with self._turn:
            self._controller.observe(record)

    async def swap(self, name: str, devices: Fleet, *, dry_run: bool) -> PolicyChange:
        """Raises, and changes nothing, if the new policy fails or cannot meet what is left."""
        candidate = PolicyWorker(name)
        try:
            await asyncio.to_thread(candidate.load)
            change = await self._compare(candidate, devices)
            if not dry_run:
                async with self._turn:
                    change.first_round = (
                        max(self._planned_rounds, self._logbook.rounds_completed) + 1
                    )
                    candidate = self._adopt(candidate, change.first_round)
            return change
        finally:
            candidate.close()

    def close(self) -> None:
        self._worker.close()

    async def _compare(self, candidate: PolicyWorker, devices: Fleet) -> PolicyChange:
        async with self._turn:
            left = self._remaining(devices)
        change = PolicyChange(
            old_policy=self.policy,
            new_policy=candidate.name,
            run_id=self._logbook.run_id,
            first_round=self._logbook.rounds_completed + 1,
            rounds_left=left.rounds,
        )
        try:
            change.new_joules = (await asyncio.to_thread(candidate, left)).energy_joules
        except InfeasibleError as error:
            raise InfeasibleError(
                f"{candidate.name} cannot finish the {left.rounds} rounds to go in the time that "
                f"is left, so {self.policy} stays: {error}",
                error.min_duration_seconds,
            ) from None
        with contextlib.suppress(FedjouleError):
            old_plan = await asyncio.to_thread(plan_or_hurry, self._worker, left)
            change.old_joules = old_plan.energy_joules
        return change

    def _remaining(self, devices: Fleet) -> Scenario:
        """As of the last commit, since the round in progress is among those to go."""
        return self._controller.remaining_scenario(devices, self._logbook.row.elapsed_seconds)

    def _adopt(self, worker: PolicyWorker, first_round: int) -> PolicyWorker:
        """Return the worker that it replaces."""
        text = f"the policy is {worker.name} from round {first_round}, in place of {self.policy}"
        self._logbook.commit(policy=worker.name)
        self._logbook.record("policy", text)
        old, self._worker, self._failures = self._worker, worker, 0
        return old

    def _note_fallback(self, error: FedjouleError) -> None:
        text = f"round {self._planned_rounds} falls back to {DEFAULT_POLICY}: {error}"
        self._logbook.record("fallback", text)
        self._failures += 1
        if self._failures == _FAILURES_IN_A_ROW and self.policy != DEFAULT_POLICY:
            self._adopt(PolicyWorker(DEFAULT_POLICY), self._planned_rounds + 1).close()
