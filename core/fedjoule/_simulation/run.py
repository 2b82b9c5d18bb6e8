"""A whole simulated run."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from fedjoule._control.controller import Controller
from fedjoule._control.round_plan import RoundPlan
from fedjoule._errors import FedjouleError, InputError
from fedjoule._extensions.discovery import PolicyReference, load_policy, policy_name
from fedjoule._extensions.selector import Selector
from fedjoule._files.trace import Trace, load_trace
from fedjoule._fleet.devices import Fleet
from fedjoule._model.history import RoundRecord
from fedjoule._model.result import DeviceEnergy, DeviceResult, RoundResult, RunResult
from fedjoule._model.scenario import Scenario, require_scenario
from fedjoule._planning.planner import plan
from fedjoule._plans.plan import Plan
from fedjoule._plans.savings import flat_out_reference
from fedjoule._rounds import Punctuality, RoundMachine, RoundRules, events, quorum_size
from fedjoule._simulation.one_round import PlayedAttempt, play_attempt
from fedjoule._simulation.world import Conditions, conditions, losses, require_between
from fedjoule._types import Floats, Indices


def simulate(
    scenario: Scenario,
    policy: PolicyReference = "joint-tdma",
    *,
    trace: str | os.PathLike[str] | Trace | None = None,
    fading_db: float = 0.0,
    correlation: float = 0.8,
    jitter: float = 0.0,
    seed: int = 0,
    open_loop: bool = False,
    progress_reports: bool = True,
    overhead_seconds: float = 0.0,
    selector: str | Selector | None = None,
    on_round: Callable[[RoundRecord], object] | None = None,
    quorum: float = 0.5,
    patience_seconds: float | None = None,
    dropout: float = 0.0,
) -> RunResult:
    """Run `scenario` under `policy` on a virtual clock. Nothing is trained; energy is modelled.

    `trace` is a CSV file of each round's gains and slowdowns. On top of it, or of the scenario's
    values, come shadowing of `fading_db`, with `correlation` from round to round, and a relative
    `jitter` in the work; both figures are standard deviations. `overhead_seconds` follow each
    round, as aggregation and evaluation do. `open_loop` keeps the first plan. `selector` replaces
    the one that the scenario names. `on_round` is called with the record of each finished round.
    `seed` fixes every draw. `progress_reports` says whether the app calls `fedjoule.progress`.
    `quorum` and `patience_seconds` deal with stragglers as in a real run, and `dropout` is the
    chance that a device is lost during an attempt at a round.

    Raises `InfeasibleError` if the specs alone rule the deadline out. A run that turns out late
    returns with `met_deadline` false.
    """
    require_scenario(scenario)
    if isinstance(selector, str):
        # The scenario's options belong to the scenario's selector.
        if selector != scenario.selector:
            scenario = replace(scenario, selector=selector, selector_options={})
        selector = None
    if not isinstance(selector, Selector | None):
        raise InputError(f"selector is {selector!r}; give a name, or a fedjoule.Selector instance")
    require_between("overhead_seconds", overhead_seconds, math.inf)
    require_between("quorum", quorum, 1)
    require_between("patience_seconds", patience_seconds or 0, math.inf)
    require_between("dropout", dropout, 1)
    if trace is not None and not isinstance(trace, Trace):
        trace = load_trace(trace, scenario)
    name, instance = policy_name(policy), load_policy(policy, scenario)
    controller = Controller(
        scenario,
        partial(plan, policy=instance),
        closed_loop=not open_loop,
        seed=seed,
        selector=selector,
        virtual_clock=True,
    )
    world = conditions(
        scenario, trace, fading_db=fading_db, correlation=correlation, jitter=jitter, seed=seed
    )
    row_of = {device_id: row for row, device_id in enumerate(scenario.devices.ids)}
    totals, punctuality, now = _RunTotals(scenario, name), Punctuality(), 0.0
    for round, (gain, slowdown) in enumerate(world, start=1):
        rows = np.array(
            [row_of[device_id] for device_id in controller.select(scenario.devices, now)]
        )
        devices = scenario.devices if len(rows) == len(row_of) else scenario.devices.take(rows)
        truth = Conditions(gain[rows], slowdown[rows])
        rules = RoundRules(round, quorum_size(quorum, len(rows)), patience_seconds)
        machine = RoundMachine(rules, punctuality)
        for lost_after in losses(len(rows), dropout, seed, round):
            round_plan = controller.plan_round(devices, now)
            played = play_attempt(
                machine, round_plan, devices, truth, lost_after, now, progress_reports
            )
            now += played.record.duration_seconds
            totals.add_attempt(rows, played)
            if isinstance(played.verdict, events.Commit):
                break
            if isinstance(played.verdict, events.GiveUp):
                raise FedjouleError(played.verdict.problem)
            totals.warnings.append(f"{played.verdict.problem}; trying the round again")
            controller.note_outage()
        controller.observe(played.record)
        now += overhead_seconds
        flat_out_joules = _flat_out_joules(round_plan.plan, devices, truth, overhead_seconds)
        totals.add_round(rows, round_plan, played.record, overhead_seconds, flat_out_joules)
        if on_round:
            on_round(played.record)
    return totals.result(f"simulated-{seed}", now)


def _flat_out_joules(like: Plan, devices: Fleet, truth: Conditions, gap_seconds: float) -> Floats:
    """In total, and above idle."""
    devices = replace(devices, gain=truth.gain, samples=devices.samples * truth.slowdown)
    fastest = flat_out_reference(
        replace(like, scenario=replace(like.scenario, devices=devices, rounds=1))
    )
    gap_joules = gap_seconds * float(devices.idle_power_watts.sum())
    return np.array([fastest.energy_joules + gap_joules, fastest.round_above_idle_joules.sum()])


class _RunTotals:
    """Adds rounds up. A device is counted in the rounds in which it takes part."""

    def __init__(self, scenario: Scenario, policy: str) -> None:
        self._scenario, self._policy = scenario, policy
        self._planned, self._compute, self._upload, self._idle = np.zeros(
            (4, len(scenario.devices))
        )
        # The idle power that falls within the compute and upload phases.
        self._compute_idle, self._upload_idle = np.zeros((2, len(scenario.devices)))
        self._flat_out_joules = np.zeros(2)
        self._rounds: list[RoundResult] = []
        self._is_short = self._is_deadline_lost = False
        # Of the round in progress, over all its attempts.
        self._round_joules: Floats | float = 0.0
        self.warnings: list[str] = []

    def add_attempt(self, rows: Indices, played: PlayedAttempt) -> None:
        idle_watts = self._scenario.devices.idle_power_watts[rows]
        self._compute[rows] += played.compute_joules
        self._upload[rows] += played.upload_joules
        self._idle[rows] += idle_watts * played.record.duration_seconds
        self._compute_idle[rows] += idle_watts * played.compute_seconds
        self._upload_idle[rows] += idle_watts * played.upload_seconds
        self._round_joules += played.record.energy_joules
        self._is_short |= not played.record.delivered.all()

    def add_round(
        self,
        rows: Indices,
        round_plan: RoundPlan,
        record: RoundRecord,
        gap_seconds: float,
        flat_out_joules: Floats,
    ) -> None:
        planned = round_plan.plan
        idle_watts = self._scenario.devices.idle_power_watts[rows]
        self._planned[rows] += planned.round_compute_joules + planned.round_upload_joules
        self._planned[rows] += idle_watts * planned.round_seconds
        self._idle[rows] += idle_watts * gap_seconds
        self._flat_out_joules += flat_out_joules
        joules, self._round_joules = (self._round_joules + idle_watts * gap_seconds).tolist(), 0.0
        self._rounds.append(
            RoundResult(
                round=record.round,
                policy=self._policy,
                duration_seconds=record.duration_seconds,
                devices=list(compress(map(DeviceEnergy, record.ids, joules), record.delivered)),
            )
        )
        if round_plan.deadline_lost and not self._is_deadline_lost:
            self._is_deadline_lost = True
            self.warnings.append(
                f"before round {record.round} the deadline looked out of reach, "
                f"by {-round_plan.slack_seconds:.3g} s"
            )

    def result(self, run_id: str, duration_seconds: float) -> RunResult:
        above_idle = self._compute + self._upload
        phases = {
            "compute": self._compute + self._compute_idle,
            "upload": self._upload + self._upload_idle,
            "idle": np.maximum(self._idle - self._compute_idle - self._upload_idle, 0.0),
        }
        devices = [
            DeviceResult(
                id=device_id,
                planned_joules=float(self._planned[row]),
                energy_joules=float(above_idle[row] + self._idle[row]),
                energy_source="modelled",
                above_idle_joules=float(above_idle[row]),
                phase_joules={phase: float(joules[row]) for phase, joules in phases.items()},
            )
            for row, device_id in enumerate(self._scenario.devices.ids)
        ]
        return RunResult(
            run_id=run_id,
            policy=self._policy,
            rounds_completed=len(self._rounds),
            accuracy=None,
            duration_seconds=duration_seconds,
            deadline_seconds=self._scenario.deadline_seconds,
            energy_joules=float(above_idle.sum() + self._idle.sum()),
            planned_joules=float(self._planned.sum()),
            energy_source="modelled",
            rounds=self._rounds,
            devices=devices,
            flat_out_joules=float(self._flat_out_joules[0]),
            flat_out_above_idle_joules=float(self._flat_out_joules[1]),
            objective=self._scenario.objective,
            short_of_devices=self._is_short,
            warnings=self.warnings,
        )
