"""The one way from a policy to a plan that may be used."""

import math
from numbers import Real
from typing import Any

import numpy as np

from fedjoule._errors import InfeasibleError, InputError, PolicyError
from fedjoule._extensions.discovery import (
    PLUGIN_FAILURES,
    PolicyReference,
    describe_failure,
    load_policy,
    policy_name,
)
from fedjoule._extensions.policy import Policy
from fedjoule._model.columns import is_all
from fedjoule._model.feasibility import require_feasible
from fedjoule._model.scenario import Scenario, describe_fleet, require_scenario
from fedjoule._planning.heap import keep_columns_in_heap
from fedjoule._plans.app_config import copied_config
from fedjoule._plans.bare_round import after_downloads, bare_scenario
from fedjoule._plans.builder import as_floats, frozen_floats
from fedjoule._plans.fastest import flat_out
from fedjoule._plans.plan import DECISIONS, Plan, coding_in_force
from fedjoule._plans.power_floor import raised_to_floor
from fedjoule._plans.verify import is_well_formed, verify

_VIOLATIONS_SHOWN = 5


def plan(
    scenario: Scenario, policy: PolicyReference = "joint-tdma", *, solver: str | None = None
) -> Plan:
    """Plan `scenario`, and verify the plan.

    `policy` is a registered name, "file.py:Class", or a `Policy` class or instance. `solver` is
    "fast", "conic" or "ellipsoid", for the policies that have that option.

    Raises `InfeasibleError` if the deadline cannot be met, `PolicyError` if the policy fails or
    its plan breaks a limit, and `InputError` for an unknown policy or a bad option.
    """
    require_scenario(scenario)
    # Cells are planned on a second copy of the columns, in their own order.
    keep_columns_in_heap(len(scenario.devices) * (1 if scenario.is_one_cell else 2))
    planner, name = load_policy(policy, scenario, solver=solver), policy_name(policy)
    try:
        # A policy that was written before there were floors goes on working.
        result = raised_to_floor(_ask(planner, scenario, name))
        _require_sound(result)
    except (InfeasibleError, InputError):
        raise
    except PolicyError as error:
        raise PolicyError(f"policy {name!r}: {error}{_hint(scenario, planner)}") from error
    except PLUGIN_FAILURES as error:
        failure = describe_failure(error) + _hint(scenario, planner)
        raise PolicyError(f"policy {name!r} raised {failure}") from error
    return result


def _hint(scenario: Scenario, planner: Policy) -> str:
    if scenario.is_one_cell or planner._times_each_cell:
        return ""
    return (
        f"\n  The scenario has {describe_fleet(scenario)}. If the policy was written for one cell, "
        "have it read scenario.links or scenario.by_cell() in place of scenario.channel"
    )


def _ask(planner: Policy, scenario: Scenario, name: str) -> Plan:
    shown, taken_seconds = scenario, 0.0
    if not (planner.plans_transfers or (planner._times_each_cell and not scenario.is_one_cell)):
        shown, taken_seconds = bare_scenario(scenario, scenario.compression or "none")
    shortest_seconds = _figure(planner.min_duration_seconds(shown), "min_duration_seconds")
    if shortest_seconds is not None:
        shortest_seconds += taken_seconds
        require_feasible(scenario, shortest_seconds, planner._usual_compression)
    try:
        proposal = planner.plan(shown)
    except InfeasibleError as error:
        if shown is not scenario and error.min_duration_seconds:
            require_feasible(scenario, error.min_duration_seconds + taken_seconds)
        raise
    result = _adopt(proposal, scenario, shown, name, shortest_seconds)
    if shown is scenario or not is_well_formed(result):
        return result
    return after_downloads(result, float(proposal.coding_seconds.max()))


def _adopt(
    proposal: object, scenario: Scenario, shown: Scenario, name: str, shortest_seconds: float | None
) -> Plan:
    """Take only the decisions, and bind them to the scenario that was asked for.

    A policy may plan on a variant, say with a margin on the deadline. Energy and limits then still
    follow the real scenario, and the variant's certificate is dropped.
    """
    if type(proposal) is not Plan:
        found = "None" if proposal is None else f"a {type(proposal).__name__}"
        raise PolicyError(f"it returned {found}, not a plain Plan; return Plan.build(...)")
    fields: dict[str, Any] = {}
    if proposal.scenario is shown:
        fields["time_price_watts"] = _figure(proposal.time_price_watts, "time_price_watts")
        if proposal.cell_price_watts is not None:
            fields["cell_price_watts"] = frozen_floats(
                proposal.cell_price_watts, "cell_price_watts"
            )
    elif list(proposal.scenario.devices.ids) != list(scenario.devices.ids):
        raise PolicyError("its plan is for other devices than the scenario's, or in another order")
    if proposal.scenario is scenario:
        fields["lower_bound_joules"] = _figure(proposal.lower_bound_joules, "lower_bound_joules")
    fields |= {field: frozen_floats(getattr(proposal, field), field) for field in DECISIONS}
    if proposal.operating_point is not None:
        fields["operating_point"] = frozen_floats(proposal.operating_point, "operating_point")
    return Plan(
        scenario=scenario,
        access=proposal.access,
        cheapest_training=bool(proposal.cheapest_training),
        sets_cpu=bool(proposal.sets_cpu),
        sets_radio=bool(proposal.sets_radio),
        policy=name,
        min_duration_seconds=shortest_seconds,
        **fields,
        **_learning(proposal, scenario),
    )


def _learning(proposal: Plan, scenario: Scenario) -> dict[str, Any]:
    """Copies of the decisions about work and bytes."""
    fields: dict[str, Any] = {
        "compression": coding_in_force(scenario, proposal.compression),
        "config": copied_config(proposal.config, len(scenario.devices)),
        "work_correction": _figure(proposal.work_correction, "work_correction"),
        "stops_on_time": bool(proposal.stops_on_time),
    }
    steps = as_floats(proposal.local_steps, "local_steps")
    # A variant's own steps are a margin, and no decision.
    if steps.shape != (len(scenario.devices),) or not is_all(steps, proposal.scenario.local_steps):
        fields["local_steps"] = frozen_floats(steps, "local_steps")
    if proposal.budget_bits is not None:
        fields["budget_bits"] = frozen_floats(proposal.budget_bits, "budget_bits")
    if proposal.download_order is not None:
        fields["download_order"] = np.array(proposal.download_order)
    return fields


def _figure(value: object, name: str) -> float | None:
    if value is None:
        return None
    if not (isinstance(value, float | Real) and math.isfinite(value)):
        raise PolicyError(f"its {name} is {value!r}, not a finite number or None")
    return float(value)


def _require_sound(result: Plan) -> None:
    if violations := verify(result, limit=_VIOLATIONS_SHOWN + 1):
        has_figures = not math.isnan(violations[0].excess)
        is_late = has_figures and result.duration_seconds > result.scenario.deadline_seconds
        if is_late and result.access != "fdma":
            # A policy need not know its shortest run. It is not at fault where no plan could do;
            # under FDMA other bands might.
            fastest = flat_out(
                Plan.build(result.scenario, result.access, compression=result.compression)
            )
            require_feasible(result.scenario, fastest.duration_seconds, result.compression)
        lines = [violation.message for violation in violations[:_VIOLATIONS_SHOWN]]
        if len(violations) > _VIOLATIONS_SHOWN:
            lines.append("and more; fedjoule.verify(plan) lists them")
        raise PolicyError("\n  ".join(["the verifier refused its plan:", *lines]))
