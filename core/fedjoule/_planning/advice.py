"""Say when the objective `total`, or another policy, would use less energy."""

from dataclasses import replace
from functools import cache
from importlib.metadata import entry_points

from fedjoule._errors import FedjouleError
from fedjoule._extensions.discovery import POLICY_GROUP
from fedjoule._model.savings import ENERGY_NAMES
from fedjoule._model.scenario import Scenario
from fedjoule._planning.planner import plan
from fedjoule._plans.plan import Plan

# Those that ordinary Wi-Fi can carry out, each with what else it changes.
_CANDIDATES = {
    "joint-tdma": "",
    "pipelined-tdma": "",
    "balanced": ". It also shares out the work, so check the accuracy",
}
_WORTH_SAYING = 0.03
# Advice takes several plans, and must not hold up what was asked for.
_MOST_DEVICES = 200


def advise(scenario: Scenario, policy: str) -> list[str]:
    """Sentences for `policy`, from modelled plans of the same total work."""
    return advise_on_objective(scenario, policy) + _advise_on_policy(scenario, policy)


def advise_on_objective(scenario: Scenario, policy: str) -> list[str]:
    if scenario.objective == "total" or not scenario.devices.idle_power_watts.any():
        return []
    own, total = _plan(scenario, policy), _plan(replace(scenario, objective="total"), policy)
    if not (own and total) or total.energy_joules > (1 - _WORTH_SAYING) * own.energy_joules:
        return []
    return [
        f'with objective = "total", {policy} would use '
        f"{1 - total.energy_joules / own.energy_joules:.0%} less in total (modelled). Choose that "
        "unless the devices would stay on, idle, until the deadline"
    ]


def _advise_on_policy(scenario: Scenario, policy: str) -> list[str]:
    if (own := _plan(scenario, policy)) is None:
        return []
    others = filter(None, (_plan(scenario, name) for name in _CANDIDATES if name != policy))
    best = min(others, key=lambda each: each.objective_joules, default=own)
    if best.objective_joules >= (1 - _WORTH_SAYING) * own.objective_joules:
        return []
    share = 1 - best.objective_joules / own.objective_joules
    return [
        f"the policy {best.policy} would use {share:.0%} "
        f"less {ENERGY_NAMES[scenario.objective]} (modelled){_CANDIDATES[best.policy]}"
    ]


def _plan(scenario: Scenario, policy: str) -> Plan | None:
    """Only built-in policies are asked: a plugin may hang, and a reference solver is slow."""
    if policy not in _built_in() or len(scenario.devices) > _MOST_DEVICES:
        return None
    options = {k: v for k, v in scenario.policy_options.get(policy, {}).items() if k != "solver"}
    try:
        return plan(
            replace(scenario, target_accuracy=None, policy_options={policy: options}), policy
        )
    except FedjouleError:
        return None


@cache
def _built_in() -> set[str]:
    points = entry_points(group=POLICY_GROUP)
    ours = {point.name for point in points if point.module.startswith("fedjoule_plugins.")}
    return ours - {
        point.name for point in points if not point.module.startswith("fedjoule_plugins.")
    }
