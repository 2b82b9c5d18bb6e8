"""A run on a virtual clock, played one round at a time by whoever has the app."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fedjoule._control.controller import AppDemands, Controller, RoundPlan
from fedjoule._errors import FedjouleError
from fedjoule._extensions.discovery import PolicyReference, load_policy, policy_name
from fedjoule._extensions.selector import Selector
from fedjoule._fleet.devices import Fleet, sharing
from fedjoule._model.history import RoundRecord
from fedjoule._model.result import RunResult
from fedjoule._model.scenario import Scenario
from fedjoule._planning.planner import plan
from fedjoule._plans.plan import Plan
from fedjoule._plans.savings import flat_out_reference
from fedjoule._rounds import Punctuality, RoundMachine, RoundRules, events, quorum_size
from fedjoule._simulation.apps import App, Transfer
from fedjoule._simulation.one_round import play_attempt
from fedjoule._simulation.totals import RunTotals
from fedjoule._simulation.world import Conditions, losses, require_between
from fedjoule._types import Floats


class VirtualRun:
    """`world` has each round's truth. The other parameters are those of `simulate`."""

    def __init__(
        self,
        scenario: Scenario,
        policy: PolicyReference,
        world: Iterator[Conditions],
        *,
        seed: int = 0,
        open_loop: bool = False,
        overhead_seconds: float = 0.0,
        selector: Selector | None = None,
        quorum: float = 0.5,
        patience_seconds: float | None = None,
        dropout: float = 0.0,
    ) -> None:
        require_between("overhead_seconds", overhead_seconds, math.inf)
        require_between("quorum", quorum, 1)
        require_between("patience_seconds", patience_seconds or 0, math.inf)
        require_between("dropout", dropout, 1)
        self._scenario, self._world, self._seed = scenario, world, seed
        self._overhead_seconds, self._dropout = overhead_seconds, dropout
        self._quorum, self._patience_seconds = quorum, patience_seconds
        self._controller = Controller(
            scenario,
            partial(plan, policy=load_policy(policy, scenario)),
            closed_loop=not open_loop,
            seed=seed,
            selector=selector,
            virtual_clock=True,
        )
        # A bad option of the world shows on its first draw, which must come before any other.
        self._next_truth = next(world)
        self._row_of = {device_id: row for row, device_id in enumerate(scenario.devices.ids)}
        self._totals, self._punctuality = RunTotals(scenario, policy_name(policy)), Punctuality()
        self._now, self.rounds_played = 0.0, 0

    def select(self) -> list[str]:
        """The devices for the next round."""
        return self._controller.select(self._scenario.devices, self._now)

    def play_round(
        self, ids: Sequence[str], app: App, demands: AppDemands | None = None
    ) -> RoundRecord:
        """Plan a round for these devices, and play it until it has its quorum."""
        rows = np.sort([self._row_of[device_id] for device_id in ids])
        fleet, controller, totals = self._scenario.devices, self._controller, self._totals
        devices = fleet if len(rows) == len(fleet) else fleet.take(rows)
        truth = Conditions(*(column[rows] for column in self._next_truth))
        round = self.rounds_played + 1
        rules = RoundRules(round, quorum_size(self._quorum, len(rows)), self._patience_seconds)
        machine = RoundMachine(rules, self._punctuality)
        for lost_after in losses(len(rows), self._dropout, self._seed, round):
            round_plan = self._plan_round(devices, demands or AppDemands())
            played = play_attempt(
                machine, round_plan, app, truth, lost_after, self._now, self._quorum
            )
            self._now += played.record.duration_seconds
            totals.add_attempt(rows, played)
            if isinstance(played.verdict, events.Commit):
                break
            if isinstance(played.verdict, events.GiveUp):
                raise FedjouleError(played.verdict.problem)
            totals.warnings.append(f"{played.verdict.problem}; trying the round again")
            controller.note_outage()
            # A trace knows nothing of a second attempt. A link that was out is taken to be back.
            planned_gain = round_plan.plan.scenario.devices.gain
            was_out = np.isnan(played.record.gain) & (lost_after >= 1)
            truth = truth._replace(gain=np.where(was_out, planned_gain, truth.gain))
        record, gap_seconds = played.record, self._overhead_seconds
        controller.observe(record)
        self._now += gap_seconds
        flat_out_joules = _flat_out_joules(round_plan.plan, devices, truth, record, gap_seconds)
        totals.add_round(rows, round_plan, record, gap_seconds, flat_out_joules)
        self.rounds_played, self._next_truth = round, next(self._world, self._next_truth)
        return record

    def _plan_round(self, devices: Fleet, demands: AppDemands) -> RoundPlan:
        controller, chosen = self._controller, self._controller.planner
        round_plan = controller.plan_round(devices, self._now, demands)
        if demands.allow(round_plan.plan):
            return round_plan
        controller.planner = lambda scenario: plan(replace(scenario, policy_options={}))
        fallback, controller.planner = controller.plan_round(devices, self._now, demands), chosen
        text = (
            f"{fallback.plan.policy} plans the rounds for which {round_plan.plan.policy} gives out "
            "work that the app cannot take: it needs every device, or has no key for its steps"
        )
        if text not in self._totals.warnings:
            self._totals.warnings.append(text)
        return fallback

    def pass_messages(self, transfers: Mapping[str, Transfer]) -> None:
        """Count an exchange that is no round. Only its downloads take time here."""
        rows = np.array([self._row_of[device_id] for device_id in transfers], dtype=np.intp)
        bits = np.array(list(transfers.values()), dtype=float).reshape(len(rows), 4)
        fleet, seconds = self._scenario.devices, np.zeros(len(self._scenario.devices))
        seconds[rows] = bits[:, 1]
        seconds /= self._scenario.links.download_rate_bps
        slowest_cell_seconds = float(sharing(fleet).sum(seconds).max())
        self._now += slowest_cell_seconds
        self._totals.add_messages(rows, seconds[rows], slowest_cell_seconds, bits.sum(axis=0))

    def note_accuracy(self, accuracy: float) -> None:
        """That of the model after the latest round."""
        self._controller.note_accuracy(self.rounds_played, accuracy)
        self._totals.note_accuracy(accuracy)

    def result(self) -> RunResult:
        return self._totals.result(f"simulated-{self._seed}", self._now)


def _flat_out_joules(
    like: Plan, devices: Fleet, truth: Conditions, record: RoundRecord, gap_seconds: float
) -> Floats:
    """In total, and above idle."""
    planned = like.scenario.devices
    devices = planned.with_columns(
        # An update that never came is costed as planned, since its link may have been out.
        gain=np.where(record.delivered, truth.gain, planned.gain),
        samples=devices.samples * truth.slowdown,
    )
    fastest = flat_out_reference(
        replace(like, scenario=replace(like.scenario, devices=devices, rounds=1))
    )
    gap_joules = gap_seconds * float(devices.idle_power_watts.sum())
    return np.array([fastest.energy_joules + gap_joules, fastest.round_above_idle_joules.sum()])
