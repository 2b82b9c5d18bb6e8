"""Say which changes would save the most, by planning the scenario again with each."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from fedjoule._errors import FedjouleError, InfeasibleError
from fedjoule._extensions.discovery import built_in_policy_names
from fedjoule._model.savings import ENERGY_NAMES
from fedjoule._model.scenario import Scenario
from fedjoule._planning.planner import plan
from fedjoule._plans.plan import Plan
from fedjoule._types import Floats, Indices, Objective
from fedjoule._units.quantities import format_quantity

Kind: TypeAlias = Literal["policy", "compression", "objective", "deadline", "devices"]

# With balanced, those that ordinary Wi-Fi can carry out.
_POLICIES = ("joint-tdma", "pipelined-tdma")
_WORTH_SAYING = 0.03
_MOST_CHANGES = 2
# Advice takes about ten plans, and must not hold up what was asked for.
_MOST_DEVICES = 1000
_LONGER_DEADLINE = 1.5
# A device stands out if a sample takes it this many times the median time or energy.
_STANDS_OUT = 1.5
_MOST_NAMED = 3


@dataclass(frozen=True, kw_only=True)
class Change:
    """With this change alone the model plans `joules` of `energy`, and `own_joules` without."""

    kind: Kind
    # As the subject of a sentence.
    what: str
    # What the user gives up for it, if anything.
    caveat: str
    energy: Objective
    joules: float
    own_joules: float

    @property
    def saving(self) -> float:
        return 1 - self.joules / self.own_joules if self.own_joules > 0 else 0.0

    @property
    def sentence(self) -> str:
        caveat = f"; {self.caveat}" if self.caveat else ""
        name = ENERGY_NAMES[self.energy]
        return f"{self.what} would use {self.saving:.0%} less {name} (modelled{caveat})"


@dataclass(frozen=True)
class Advice:
    """The `changes` that are worth most, of different kinds. With none, `reason` says why."""

    changes: list[Change] = field(default_factory=list)
    tried: int = 0
    reason: str = ""

    @property
    def sentences(self) -> list[str]:
        return [change.sentence for change in self.changes] or [self.reason]


class _Trial(NamedTuple):
    kind: Kind
    what: str
    caveat: str
    scenario: Scenario
    policy: str
    energy: Objective
    # Kinds of change that it brings with it.
    includes: tuple[Kind, ...] = ()


def advise(scenario: Scenario, policy: str) -> list[str]:
    """A sentence for each change that is worth making."""
    return [change.sentence for change in weigh_changes(scenario, policy).changes]


def advise_on_objective(scenario: Scenario, policy: str) -> list[str]:
    if _why_not_modelled(scenario, policy) or not (own := _own_plan(scenario, policy)):
        return []
    return [change.sentence for change in _weigh(own, _objective_trials(own)).changes]


def weigh_changes(scenario: Scenario, policy: str, *, can_share_work: bool = True) -> Advice:
    """Every plan does the same total work, so that doing less never passes for a saving.

    `can_share_work` is False for an app whose devices must all take the same steps.
    """
    if reason := _why_not_modelled(scenario, policy):
        return Advice(reason=reason)
    if not (own := _own_plan(scenario, policy)):
        return Advice(reason=f"no change was modelled, since {policy} has no plan for this fleet")
    return _weigh(own, _trials(own, can_share_work))


def _why_not_modelled(scenario: Scenario, policy: str) -> str:
    # A plugin may hang.
    if policy not in built_in_policy_names():
        return f"no change was modelled, since {policy} is not a built-in policy"
    if len(scenario.devices) > _MOST_DEVICES:
        return f"no change was modelled, since there are over {_MOST_DEVICES:,} devices"
    return ""


def _weigh(own: Plan, trials: Iterator[_Trial]) -> Advice:
    best: dict[Kind, Change] = {}
    tried = 0
    for trial in trials:
        if not (other := _plan_or_none(trial.scenario, trial.policy)):
            continue
        tried += 1
        change = Change(
            kind=trial.kind,
            what=trial.what,
            caveat=trial.caveat,
            energy=trial.energy if own.idle_joules else "total",
            joules=_joules(other, trial.energy),
            own_joules=_joules(own, trial.energy),
        )
        # Trials come mildest first, and a harsher one must save clearly more.
        milder = [best[kind].saving for kind in (trial.kind, *trial.includes) if kind in best]
        if change.saving >= max(milder, default=0.0) + _WORTH_SAYING:
            best[trial.kind] = change
    ranked = sorted(best.values(), key=lambda change: change.joules - change.own_joules)
    reason = f"no change that the model tried would save {_WORTH_SAYING:.0%} or more"
    return Advice(ranked[:_MOST_CHANGES], tried, "" if ranked else reason)


def _trials(own: Plan, can_share_work: bool) -> Iterator[_Trial]:
    scenario, policy, objective = own.scenario, own.policy, own.scenario.objective
    for mode, caveat in (("lossless", ""), ("auto", "it rounds updates, so check the accuracy")):
        if own.compression not in (mode, "auto"):
            coded, what = scenario.replace(compression=mode), f'compression = "{mode}"'
            yield _Trial("compression", what, caveat, coded, policy, objective)
    others = built_in_policy_names() - {policy}
    for other in filter(others.__contains__, _POLICIES):
        yield _Trial("policy", f"the policy {other}", "", scenario, other, objective)
    if can_share_work and "balanced" in others:
        what, caveat = "the policy balanced", "it shares out the work, so check the accuracy"
        yield _Trial("policy", what, caveat, scenario, "balanced", objective, ("compression",))
    yield from _objective_trials(own)
    seconds = float(f"{_LONGER_DEADLINE * scenario.deadline_seconds:.3g}")
    what = f"a deadline of {format_quantity(seconds, 'time')}"
    # In total whatever the objective, since the devices must then stay on for longer.
    yield _Trial("deadline", what, "", replace(scenario, deadline_seconds=seconds), policy, "total")
    for rows in _outliers(own):
        what = f"leaving out {_named([scenario.devices.ids[row] for row in rows.tolist()])}"
        caveat = "some data goes unused, so check the accuracy"
        yield _Trial("devices", what, caveat, _without(scenario, rows), policy, objective)


def _objective_trials(own: Plan) -> Iterator[_Trial]:
    if own.scenario.objective != "total" and own.idle_joules:
        what = f'with objective = "total", {own.policy}'
        caveat = "unless the devices would stay on, idle, until the deadline"
        total = replace(own.scenario, objective="total")
        yield _Trial("objective", what, caveat, total, own.policy, "total")


def _outliers(own: Plan) -> list[Indices]:
    """The slowest or dearest device, and then all that stand out. Half the data always stays."""
    scenario, devices = own.scenario, own.scenario.devices
    samples = devices.samples / devices.slowdown
    seconds = (scenario.min_compute_seconds + scenario.min_upload_seconds) / samples
    with np.errstate(divide="ignore", invalid="ignore"):
        joules = np.nan_to_num(own.round_above_idle_joules / (own.local_steps * samples), posinf=0)
        excess = np.fmax(_over_median(seconds), _over_median(joules))
    worst_first = np.argsort(-excess, kind="stable")
    is_spare = np.cumsum(samples[worst_first]) <= 0.5 * samples.sum() * (1 + 1e-9)
    rows = worst_first[is_spare & (excess[worst_first] >= _STANDS_OUT)]
    return [np.sort(rows[:size]) for size in sorted({1, len(rows)}) if len(rows)]


def _over_median(values: Floats) -> Floats:
    """Of two in the middle, the lower: half of a fleet may be slow."""
    median = np.sort(values)[(len(values) - 1) // 2]
    return values / median if median > 0 else np.zeros_like(values)


def _without(scenario: Scenario, rows: Indices) -> Scenario:
    devices = scenario.devices
    rest = devices.take(np.setdiff1d(np.arange(len(devices)), rows))
    more = (devices.samples / devices.slowdown).sum() / (rest.samples / rest.slowdown).sum()
    return scenario.with_devices(rest.with_columns(samples=rest.samples * more))


def _named(ids: list[str]) -> str:
    shown = ids if len(ids) <= _MOST_NAMED + 1 else ids[:_MOST_NAMED]
    names = [repr(id) for id in shown] + [f"{len(ids) - len(shown)} more"] * (shown is not ids)
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _joules(planned: Plan, energy: Objective) -> float:
    return planned.energy_joules - (0.0 if energy == "total" else planned.idle_joules)


def _own_plan(scenario: Scenario, policy: str) -> Plan | None:
    # A reference solver is slow.
    options = {
        name: {key: value for key, value in given.items() if key != "solver"}
        for name, given in scenario.policy_options.items()
    }
    job = replace(scenario, target_accuracy=None, deadline_multiple=None, policy_options=options)
    try:
        return plan(job, policy)
    except InfeasibleError as error:
        # A run that cannot keep its deadline goes as fast as it can.
        seconds = (error.min_duration_seconds or 0.0) * (1 + 1e-6)
        return _plan_or_none(replace(job, deadline_seconds=seconds), policy) if seconds else None
    except FedjouleError:
        return None


def _plan_or_none(scenario: Scenario, policy: str) -> Plan | None:
    try:
        return plan(scenario, policy)
    except FedjouleError:
        return None
