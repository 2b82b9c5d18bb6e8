"""Plan each round from the time that remains and from what earlier rounds showed."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from fedjoule._control.estimates import DeviceEstimates
from fedjoule._control.ramp import with_ramp
from fedjoule._control.round_plan import RoundPlan, TimeLeft, assign
from fedjoule._control.selection import Selection
from fedjoule._control.timing import RoundTiming
from fedjoule._errors import InfeasibleError
from fedjoule._extensions.selector import Selector
from fedjoule._fleet.devices import Fleet
from fedjoule._model.history import RoundRecord
from fedjoule._model.scenario import Scenario
from fedjoule._plans.bare_round import bare_scenario
from fedjoule._plans.fastest import Planner, flat_out, plan_or_fastest
from fedjoule._plans.plan import Plan

__all__ = ["Controller", "RoundPlan"]

HISTORY_ROUNDS = 32
_ROUNDING = 1e-9
# A scenario's deadline is positive, even when the run's has passed.
_NO_TIME_SECONDS = 1e-9
# A round that overruns the strategy's timeout is lost whole, so its plan takes at most this share.
_TIMEOUT_SHARE = 0.75
# Within this factor of a message's size, the scenario may know better what a reply holds.
_SAME_SIZE = 1.2
# With fewer to go, a round that overruns could not be made up for cheaply.
_ROUNDS_FOR_A_RAMP = 8


class _Remainder(NamedTuple):
    scenario: Scenario
    # The time for training and uploads in all the rounds to go, and the reserve within it.
    seconds: float
    reserve_seconds: float


class AppDemands(NamedTuple):
    """What the app asks of the next round, beyond what its scenario says."""

    # The strategy stops waiting after this long. With 0 the round is as short as it can be.
    timeout_seconds: float = math.inf
    # By device, as its message suggests, or 0. These count until updates have been seen.
    update_bits: Sequence[float] = ()
    # False where the specs are guesses, which are no ground to refuse a run.
    trusts_specs: bool = True
    # No device may sit the round out.
    needs_all: bool = False
    # The only local steps that the app can do, if it has no way to be told others.
    fixed_steps: float | None = None
    # Until a round has shown it, a device's work may be far from what its specs say.
    guesses_speeds: bool = False

    def allow(self, plan: Plan) -> bool:
        steps = set(plan.local_steps.tolist())
        is_feasible = self.fixed_steps is None or steps <= {0, self.fixed_steps}
        return is_feasible and not (self.needs_all and 0 in steps)


_NO_DEMANDS = AppDemands()


class Controller:
    """Steers one run. Its state follows from the records observed, so a replay restores it.

    `planner` may be swapped between rounds. With `closed_loop=False` the first plan is kept.
    On a `virtual_clock` nothing stalls, so no time is held back for that. `transport_seconds` is
    the overhead to expect of each round, until rounds have shown it.
    """

    def __init__(
        self,
        scenario: Scenario,
        planner: Planner,
        *,
        closed_loop: bool = True,
        seed: int = 0,
        selector: Selector | None = None,
        virtual_clock: bool = False,
        transport_seconds: float = 0.0,
    ) -> None:
        self.planner = planner
        self._scenario = replace(scenario, deadline_multiple=None, history=())
        self._rows = {device_id: row for row, device_id in enumerate(scenario.devices.ids)}
        self._closed_loop = closed_loop
        has_choice = np.isfinite(scenario.devices.operating_points[:, 1:2, 0]).sum(axis=1)
        self._listed_tables = frozenset(compress(scenario.devices.ids, has_choice))
        self._selection = Selection(scenario, seed, selector)
        self._estimates = DeviceEstimates(scenario.devices)
        self._timing = RoundTiming(scenario, virtual_clock, transport_seconds)
        self._history: deque[RoundRecord] = deque(maxlen=HISTORY_ROUNDS)
        self._chosen: list[str] = []
        self._kept: tuple[Planner, Plan] | None = None

    def select(self, available_ids: Sequence[str] | Fleet, elapsed_seconds: float) -> list[str]:
        """The devices for the next round: the same until the next `observe`, less any that left.

        Give a `Fleet` where reported specs are at hand. A bare id that the scenario lacks is taken
        to be like the scenario's first device.
        """
        ids = available_ids.ids if isinstance(available_ids, Fleet) else available_ids
        if not ids:
            return []
        present = set(ids)
        if still_here := [device_id for device_id in self._chosen if device_id in present]:
            return still_here
        if self._selection.takes_all:
            self._chosen = list(ids)
            return list(ids)
        devices = available_ids if isinstance(available_ids, Fleet) else self._specs(ids)
        scenario = self.remaining_scenario(devices, elapsed_seconds)
        self._chosen = self._selection.choose(scenario, self._round)
        return list(self._chosen)

    def remaining_scenario(self, devices: Fleet, elapsed_seconds: float) -> Scenario:
        """What the policy would be given for the next round. This changes nothing."""
        return self._remainder(devices, elapsed_seconds).scenario

    def expect_rounds(self, rounds: int) -> None:
        """The run is to have this many in all, whatever the scenario said."""
        self._scenario = replace(self._scenario, rounds=rounds)

    def expect_waits(self, longest_seconds: float) -> None:
        """Other runs in its cells may keep each round waiting for this long, from now on."""
        self._timing.longest_wait_seconds = longest_seconds

    def plan_round(
        self, devices: Fleet, elapsed_seconds: float, demands: AppDemands = _NO_DEMANDS
    ) -> RoundPlan:
        """Plan the next round for these participants, given with their reported specs.

        Raises `InfeasibleError` only for a first round whose deadline the specs cannot meet.
        """
        listed, devices = devices, self._sized(devices, demands.update_bits)
        remaining, seconds, reserve_seconds = self._remainder(devices, elapsed_seconds)
        most_seconds = _TIMEOUT_SHARE * demands.timeout_seconds - self._timing.setup_seconds
        most_seconds -= self._timing.longest_wait_seconds
        # The specs as given are what may refuse a run. Our own corrections only hurry it.
        judged = listed if demands.trusts_specs and not self._history else None
        if self._closed_loop:
            plan = self._plan_or_refuse(_within(remaining, most_seconds), judged)
            shortest = plan.min_duration_seconds or flat_out(plan).duration_seconds
            shortest = min(shortest, plan.duration_seconds)
            if plan.duration_seconds > seconds * (1 + _ROUNDING):
                plan = flat_out(plan) if plan.sets_cpu or plan.sets_radio else plan
                # So that the plan passes the verifier, as every other does.
                scenario = replace(plan.scenario, deadline_seconds=plan.duration_seconds)
                plan = replace(plan, scenario=scenario)
                shortest = min(shortest, plan.duration_seconds)
            nominal_samples = devices.samples
        else:
            plan, reserve_seconds = self._first_plan(devices, most_seconds, judged), 0.0
            shortest = self._rounds_left * flat_out(plan).round_seconds
            nominal_samples = plan.scenario.devices.samples
        is_out_of_reach = shortest - seconds > _ROUNDING * self._scenario.deadline_seconds
        assignments = assign(
            plan,
            nominal_samples,
            adapts=self._closed_loop,
            time_left=TimeLeft(seconds - reserve_seconds, shortest),
            listed_tables=self._listed_tables,
            reserve_seconds=reserve_seconds,
        )
        has_time = self._rounds_left >= _ROUNDS_FOR_A_RAMP and most_seconds > 3 * plan.round_seconds
        if demands.guesses_speeds and self._closed_loop and has_time:
            is_known = self._estimates.has_speed_of
            assignments = [a if is_known(a.device.id) else with_ramp(a) for a in assignments]
        return RoundPlan(
            round=self._round,
            plan=plan,
            assignments=assignments,
            reserve_seconds=reserve_seconds,
            slack_seconds=seconds - shortest,
            deadline_lost=self._closed_loop and is_out_of_reach,
        )

    def observe(self, record: RoundRecord) -> None:
        """Learn from a finished round."""
        self._history.append(record)
        self._estimates.observe(record)
        self._timing.observe(record)
        self._chosen = []
        self._selection.observe(record)

    def note_accuracy(self, round: int, accuracy: float) -> None:
        """A round's evaluation, which follows its record. Only the latest round's is kept."""
        if self._history and self._history[-1].round == round:
            self._history[-1] = replace(self._history[-1], accuracy=accuracy)

    def note_outage(self) -> None:
        """The time since the last round was lost to a fault, and is not expected again."""
        self._timing.forget_gap()

    @property
    def _round(self) -> int:
        return self._history[-1].round + 1 if self._history else 1

    @property
    def _rounds_left(self) -> int:
        return max(self._scenario.rounds - self._round + 1, 1)

    def _remainder(self, devices: Fleet, elapsed_seconds: float) -> _Remainder:
        overhead, reserve = self._timing.allowance(self._rounds_left, elapsed_seconds)
        seconds = self._scenario.deadline_seconds - elapsed_seconds - overhead
        outlook = self._estimates.outlook(devices)
        scenario = replace(
            self._scenario,
            devices=outlook.expected_devices(self._rounds_left),
            rounds=self._rounds_left,
            deadline_seconds=max(seconds, _NO_TIME_SECONDS),
            history=tuple(self._history),
        )
        # What a fade costs goes with the bits that are really sent.
        coding = self._history[-1].compression if self._history else "none"
        reserve = max(reserve, outlook.reserve_seconds(bare_scenario(scenario, coding)[0]))
        scenario = replace(scenario, deadline_seconds=max(seconds - reserve, _NO_TIME_SECONDS))
        return _Remainder(scenario, seconds, reserve)

    def _sized(self, devices: Fleet, suggested_bits: Sequence[float]) -> Fleet:
        if self._history or not suggested_bits:
            return devices
        bits = np.asarray(suggested_bits, dtype=float)
        ratios = bits / devices.update_bits
        differs = (bits > 0) & ((ratios > _SAME_SIZE) | (ratios < 1 / _SAME_SIZE))
        if not differs.any():
            return devices
        return replace(devices, update_bits=np.where(differs, bits, devices.update_bits))

    def _plan_or_refuse(self, scenario: Scenario, judged: Fleet | None) -> Plan:
        if judged is None:
            return plan_or_fastest(self.planner, scenario)
        whole = replace(self._scenario, devices=judged)
        try:
            plan = plan_or_fastest(self.planner, scenario)
        except InfeasibleError:
            return self.planner(whole)
        if plan.duration_seconds > whole.deadline_seconds * (1 + _ROUNDING):
            # This raises, with the whole run's figures, unless the deadline is right at the limit
            # or the app's updates are larger than the specs say.
            self.planner(whole)
        return plan

    def _first_plan(self, devices: Fleet, most_seconds: float, judged: Fleet | None) -> Plan:
        if self._kept is not None:
            planner, plan = self._kept
            if planner == self.planner and list(plan.scenario.devices.ids) == list(devices.ids):
                return plan
        whole = _within(replace(self._scenario, devices=devices), most_seconds)
        self._kept = self.planner, self._plan_or_refuse(whole, judged)
        return self._kept[1]

    def _specs(self, ids: Sequence[str]) -> Fleet:
        devices = self._scenario.devices.take([self._rows.get(device_id, 0) for device_id in ids])
        budgets = zip(ids, devices.energy_budget_joules.tolist(), strict=True)
        joules = np.array([budget if id in self._rows else math.inf for id, budget in budgets])
        return replace(devices, ids=tuple(ids), energy_budget_joules=joules)


def _within(scenario: Scenario, round_seconds: float) -> Scenario:
    seconds = max(scenario.rounds * round_seconds, _NO_TIME_SECONDS)
    if seconds >= scenario.deadline_seconds:
        return scenario
    return replace(scenario, deadline_seconds=seconds)
