"""Many plans at once, as plain records: `pandas.DataFrame(records)` takes them as they are."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from fedjoule._errors import FedjouleError, InfeasibleError, InputError
from fedjoule._extensions.discovery import PolicyReference, load_policy, policy_name, policy_names
from fedjoule._model.scenario import Scenario, require_scenario
from fedjoule._planning.planner import plan

Record: TypeAlias = dict[str, Any]
Policies: TypeAlias = (
    PolicyReference | Iterable[PolicyReference] | Mapping[str, PolicyReference] | None
)

_FIGURES = (
    "energy_joules",
    "compute_joules",
    "upload_joules",
    "download_joules",
    "idle_joules",
    "objective_joules",
    "duration_seconds",
    "min_duration_seconds",
)


def compare(scenario: Scenario, policies: Policies = None) -> list[Record]:
    """Plan `scenario` with each policy, and return a record for each.

    `policies` is what `fedjoule.plan` takes, or a list of those, or a mapping from labels to
    those. The default is every installed policy. A record's `status` is "ok", "infeasible" or
    "failed"; the last two have a `message`, and None for the figures that they lack.
    """
    return sweep(scenario, policies)


def sweep(scenario: Scenario, policies: Policies = None, **values: Iterable[Any]) -> list[Record]:
    """Compare `policies` on `scenario`, at every combination of `values`.

    The keys are those of `Scenario.replace`, as in `deadline=[150, 200], max_power=["2 mW"]`.
    A record has the point's values, as given, before the fields that `compare` returns.
    """
    require_scenario(scenario)
    if "selection" in values:
        raise InputError("a plan is for all devices; compare selectors with fedjoule.simulate")
    if not (labelled := _label(policies)):
        raise InputError("there are no policies to compare; give at least one, or None for all")
    for policy in labelled.values():
        _require_known(policy, scenario)
    records = []
    for combination in itertools.product(*(_axis(key, axis) for key, axis in values.items())):
        point = dict(zip(values, combination, strict=True))
        variant = scenario.replace(**point) if point else scenario
        for label, policy in labelled.items():
            records.append({**point, "policy": label, **_outcome(variant, policy)})
    return records


def _outcome(scenario: Scenario, policy: PolicyReference) -> Record:
    record: Record = {
        "status": "ok",
        "access": None,
        **dict.fromkeys(_FIGURES),
        "deadline_seconds": scenario.deadline_seconds,
        "energy_source": "modelled",
        "message": None,
    }
    try:
        result = plan(scenario, policy)
    except InfeasibleError as error:
        shortest_seconds = error.min_duration_seconds
        record.update(
            status="infeasible", message=str(error), min_duration_seconds=shortest_seconds
        )
    except FedjouleError as error:
        record.update(status="failed", message=str(error))
    else:
        record["access"] = result.access
        for figure in _FIGURES:
            record[figure] = getattr(result, figure)
    return record


def _label(policies: Policies) -> dict[str, PolicyReference]:
    if isinstance(policies, Mapping):
        return {str(label): policy for label, policy in policies.items()}
    if policies is None:
        policies = policy_names()
    elif isinstance(policies, str) or not isinstance(policies, Iterable):
        policies = [policies]
    labelled: dict[str, PolicyReference] = {}
    for policy in policies:
        if not isinstance(policy, str | type) and not hasattr(policy, "plan"):
            load_policy(policy)  # Raises, and says what a policy is.
        label = name = policy_name(policy)
        # Two instances of one class are two rows.
        copies = itertools.count(2)
        while label in labelled:
            label = f"{name} #{next(copies)}"
        labelled[label] = policy
    return labelled


def _require_known(policy: PolicyReference, scenario: Scenario) -> None:
    """A mistyped name or path is the caller's mistake. A policy that is broken gets a row."""
    try:
        load_policy(policy, scenario)
    except InputError as error:
        if error.__cause__ is None or isinstance(error.__cause__, OSError):
            raise
    except FedjouleError:
        pass


def _axis(key: str, values: Iterable[Any]) -> list[Any]:
    # Plain Python values, so that the records of a NumPy axis are JSON too.
    values = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"sweep needs a list of values for {key}; write {key}=[{values!r}]")
    if not (axis := list(values)):
        raise InputError(f"sweep has no values for {key}; give at least one")
    return axis
