"""What each policy would have used for a run's rounds, by the energy model."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import fedjoule
from fedjoule._extensions import policy_names
from fedjoule._files import scenario_from_dict
from fedjoule_orchestrator._ledger.rows import RunRow
from fedjoule_orchestrator._ledger.summary import Tariff
from fedjoule_orchestrator._ledger.totals import Totals


@dataclass(frozen=True)
class Alternatives:
    # Least energy first.
    policies: list[dict[str, Any]]
    note: str

    def priced(self, tariff: Tariff) -> list[dict[str, Any]]:
        return [row | tariff.charges(row["energy_joules"]) for row in self.policies]


def alternatives(run: RunRow, totals: Totals, policies: Iterable[str]) -> Alternatives:
    """A run that has not completed a round is compared as it was meant to go."""
    scenario, done = stored_scenario(run), len(totals.round_parts)
    rounds = done or run.rounds
    rows = []
    for policy in policies:
        record = _planned(scenario, policy)
        joules = record["energy_joules"]
        rows.append(
            {
                "policy": policy,
                "status": record["status"],
                "energy_joules": None if joules is None else joules * rounds / run.rounds,
                "energy_source": "modelled",
                "message": record["message"],
            }
        )
    rows.sort(key=lambda row: (row["energy_joules"] is None, row["energy_joules"]))
    which = "all rounds" if rounds == run.rounds else f"the {done:,} of {run.rounds:,} rounds done"
    note = (
        f"Modelled for {which}, from the fleet and channel as they were at the start. "
        "It leaves out overheads and the reserve, so compare these figures with each other."
    )
    share = sum(p.asked for p in totals.round_parts.values()) / (rounds * len(scenario.devices))
    if done and share < 0.995:
        note += f" These plans train every device in every round; the run asked {share:.0%}."
    return Alternatives(rows, note)


def stored_scenario(run: RunRow) -> fedjoule.Scenario:
    """As it was resolved at the start, with what the agents reported."""
    return _parsed(run.scenario_json)


@lru_cache(8)
def _parsed(scenario_json: str) -> fedjoule.Scenario:
    return scenario_from_dict(json.loads(scenario_json), "the run's scenario")


@lru_cache(256)
def _planned(scenario: fedjoule.Scenario, policy: str) -> dict[str, Any]:
    try:
        return fedjoule.compare(scenario, policy)[0]
    except fedjoule.InputError as error:
        # A mistyped name is the caller's to mend. Options that an old run stored are not.
        if policy not in policy_names():
            raise
        return {"status": "failed", "energy_joules": None, "message": str(error)}
