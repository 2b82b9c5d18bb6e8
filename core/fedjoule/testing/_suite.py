"""What the rest of fedjoule relies on in a policy, one check each."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Literal

import numpy as np

from fedjoule._errors import FedjouleError, InfeasibleError, InputError
from fedjoule._extensions.discovery import (
    PLUGIN_FAILURES,
    PolicyReference,
    describe_failure,
    load_policy,
    policy_name,
)
from fedjoule._extensions.policy import Policy
from fedjoule._model.scenario import Scenario, shortest_tdma_run_seconds
from fedjoule._planning.planner import plan
from fedjoule._plans.plan import DECISIONS, Plan
from fedjoule._simulation.run import simulate
from fedjoule.testing._cases import (
    BEYOND_ONE_CELL,
    OPTIONAL,
    REQUIRED,
    three_devices,
    unequal_devices,
    with_deadline,
)

_MakePolicy = Callable[[], Policy]


@dataclass(frozen=True)
class Check:
    """The `status` of the check `name`. `detail` says why it failed or was skipped."""

    name: str
    status: Literal["passed", "failed", "skipped"]
    detail: str = ""


class _NotApplicableError(Exception):
    pass


def check_policy(policy: PolicyReference, **options: Any) -> list[Check]:
    """Run every check on `policy`, given as `fedjoule.plan` takes it.

    `options` go to its constructor. A name, file or option that is wrong raises `InputError`.
    """

    def make() -> Policy:
        return load_policy(policy, **options)

    try:
        make()
    except InputError:
        raise
    except FedjouleError as error:
        return [Check("loads", "failed", str(error))]
    checks: dict[str, Callable[[_MakePolicy], object]] = {
        "has a summary": _has_summary,
        **{f"plans {name}": partial(_plans, case, False) for name, case in REQUIRED.items()},
        **{f"plans {name}": partial(_plans, case, True) for name, case in OPTIONAL.items()},
        **{f"plans {name}": partial(_plans_cells, case) for name, case in BEYOND_ONE_CELL.items()},
        "plans or refuses a tight deadline": _handles_tight_deadlines,
        "refuses an impossible deadline": _refuses_impossible_deadline,
        "meets the shortest run that it reports": _meets_its_shortest_run,
        "uses the access that it declares": _keeps_to_its_access,
        "leaves the scenario unchanged": _leaves_scenario_alone,
        "gives the same plan again": _is_repeatable,
        "steers a simulated run": _steers_a_run,
    }
    return [Check("loads", "passed"), *(_run(name, check, make) for name, check in checks.items())]


def assert_conforms(policy: PolicyReference, **options: Any) -> None:
    """Raise `AssertionError`, with every failure, unless `policy` conforms with these `options`."""
    __tracebackhide__ = True  # pytest then points at the author's test.
    if failed := [check for check in check_policy(policy, **options) if check.status == "failed"]:
        lines = (f"- {check.name}: {check.detail}" for check in failed)
        raise AssertionError("\n".join([f"{policy_name(policy)} does not conform:", *lines]))


def _run(name: str, check: Callable[[_MakePolicy], object], make: _MakePolicy) -> Check:
    try:
        check(make)
    except _NotApplicableError as reason:
        return Check(name, "skipped", str(reason))
    except (AssertionError, FedjouleError) as error:
        return Check(name, "failed", str(error))
    except PLUGIN_FAILURES as error:
        return Check(name, "failed", f"it raised {describe_failure(error)}")
    return Check(name, "passed")


def _has_summary(make: _MakePolicy) -> None:
    if not (type(make()).__doc__ or "").strip():
        raise AssertionError("the class has no docstring; `fedjoule policies` shows its first line")


def _plans(case: Callable[[], Scenario], may_decline: bool, make: _MakePolicy) -> None:
    try:
        plan(case(), make())
    except InfeasibleError as error:
        scenario = case()
        multiple = scenario.deadline_seconds / shortest_tdma_run_seconds(scenario)
        raise AssertionError(
            f"it refused a deadline of {multiple:.0f} times the shortest TDMA run: {error}"
        ) from error
    except InputError as error:
        if may_decline:
            raise _NotApplicableError(f"declined: {error}") from error
        raise


def _plans_cells(case: Callable[[], Scenario], make: _MakePolicy) -> None:
    try:
        plan(case(), make())
    except FedjouleError as error:
        raise _NotApplicableError(f"it is for one cell only: {error}") from error


def _handles_tight_deadlines(make: _MakePolicy) -> None:
    for multiple in (1.5, 1.05, 1.0, 0.9):
        scenario = unequal_devices()
        seconds = multiple * shortest_tdma_run_seconds(scenario)
        _plan_or_refuse(with_deadline(scenario, seconds), make())


def _refuses_impossible_deadline(make: _MakePolicy) -> None:
    # No plan for it can pass the verifier, so only a refusal gets through.
    _plan_or_refuse(_impossible(), make())


def _meets_its_shortest_run(make: _MakePolicy) -> None:
    """The controller plans at this figure when a run falls behind."""
    seconds = make().min_duration_seconds(unequal_devices())
    if seconds is None:
        try:
            make().plan(_impossible())
        except InfeasibleError as refusal:
            seconds = refusal.min_duration_seconds
        except PLUGIN_FAILURES:
            pass  # Another check reports it.
    if seconds is None:
        raise _NotApplicableError("it reports none")
    try:
        plan(with_deadline(unequal_devices(), seconds), make())
    except FedjouleError as error:
        raise AssertionError(
            f"it reports {seconds:.7g} s, but at that deadline: {error}"
        ) from error


def _keeps_to_its_access(make: _MakePolicy) -> None:
    policy = make()
    if policy.access is None:
        raise _NotApplicableError("it declares none")
    used = _reference_plan(three_devices(), policy).access
    if used != policy.access:
        raise AssertionError(f"it declares access = {policy.access!r}, but its plan is {used!r}")


def _leaves_scenario_alone(make: _MakePolicy) -> None:
    scenario = unequal_devices()
    derived = ("work_samples", "min_compute_seconds", "min_upload_seconds")
    names = (*(field.name for field in fields(scenario) if field.name != "devices"), *derived)

    def contents() -> dict[str, bytes]:
        devices = scenario.devices
        columns = {f"devices.{f.name}": getattr(devices, f.name) for f in fields(devices)}
        values = {**columns, **{name: getattr(scenario, name) for name in names}}
        return {name: pickle.dumps(value) for name, value in values.items()}

    before = contents()
    with suppress(FedjouleError):  # Another check reports it.
        plan(scenario, make())
    if changed := [name for name, value in contents().items() if value != before[name]]:
        raise AssertionError(f"it changed scenario.{changed[0]}; work on a copy")


def _is_repeatable(make: _MakePolicy) -> None:
    """A policy may be made anew for any round, and is asked about rounds that never run."""
    policy = make()
    first = _reference_plan(unequal_devices(), policy)
    _reference_plan(three_devices(), policy)
    for again in (policy, make()):
        second = _reference_plan(unequal_devices(), again)
        for name in DECISIONS:
            if not np.allclose(getattr(first, name), getattr(second, name), rtol=1e-6, atol=0):
                raise AssertionError(
                    f"{name} differed between two plans of one scenario; seed any randomness in "
                    "plan(), and read the past from scenario.history instead of keeping state"
                )


def _steers_a_run(make: _MakePolicy) -> None:
    """The controller's own scenarios: a growing history, moving gains and a shrinking deadline."""
    policy = make()
    _reference_plan(three_devices(), policy)
    simulate(three_devices(), policy, fading_db=2, jitter=0.05)


def _impossible() -> Scenario:
    scenario = unequal_devices()
    return with_deadline(scenario, scenario.rounds * float(scenario.min_compute_seconds.max()) / 2)


def _plan_or_refuse(scenario: Scenario, policy: Policy) -> None:
    multiple = scenario.deadline_seconds / shortest_tdma_run_seconds(scenario)
    try:
        with suppress(InfeasibleError):
            plan(scenario, policy)
    except FedjouleError as error:
        raise AssertionError(
            f"at {multiple:.3g} times the shortest TDMA run it must plan soundly or raise "
            f"InfeasibleError, but {error}"
        ) from error


def _reference_plan(scenario: Scenario, policy: Policy) -> Plan:
    try:
        return plan(scenario, policy)
    except FedjouleError as error:
        raise _NotApplicableError("it gave no plan to examine") from error
