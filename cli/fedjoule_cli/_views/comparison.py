"""Policies side by side: as a table, and as curves of energy against deadline."""

import math
from pathlib import Path

import numpy as np

import fedjoule
from fedjoule import Scenario
from fedjoule._console import stdout
from fedjoule._model import count, shortest_tdma_run_seconds
from fedjoule._planning import Record
from fedjoule._units import format_quantity
from fedjoule_cli._plots.curves import Axis, draw_curves
from fedjoule_cli._terminal.tables import figures_table, print_table, with_progress

_DEADLINES_PLOTTED = 24


def print_comparison(scenario: Scenario, records: list[Record]) -> None:
    """The cheapest first, and then those with no plan, whose reasons follow the table."""
    planned = sorted(
        (record for record in records if record["status"] == "ok"),
        key=lambda record: record["objective_joules"],
    )
    others = [record for record in records if record["status"] != "ok"]
    energies = {"energy": "energy_joules", "compute": "compute_joules", "upload": "upload_joules"}
    if scenario.devices.idle_power_watts.any():
        energies["idle"] = "idle_joules"
    table = figures_table("policy", *energies, "÷ best", "duration", "shortest")
    for record in planned:
        least_joules = planned[0]["objective_joules"]
        table.add_row(
            record["policy"],
            *(format_quantity(record[field], "energy") for field in energies.values()),
            f"{record['objective_joules'] / least_joules:.2f}" if least_joules > 0 else "-",
            format_quantity(record["duration_seconds"], "time"),
            _shortest(record),
        )
    for record in others:
        blanks = [""] * (len(energies) + 1)
        table.add_row(record["policy"], record["status"], *blanks, _shortest(record))
    stdout.print(
        f"{count(len(scenario.devices), 'device')}, {count(scenario.rounds, 'round')}, deadline "
        f"{format_quantity(scenario.deadline_seconds, 'time')}. "
        f"Modelled, and ranked by {_objective_name(scenario)}.\n",
        soft_wrap=True,
    )
    print_table(table)
    for reason in _reasons(others) if planned else ():
        stdout.print(f"\n{reason}", soft_wrap=True)


def require_a_plan(records: list[Record]) -> None:
    """Raise unless some policy has a plan; a refusal is that of the policy that came nearest."""
    if any(record["status"] == "ok" for record in records):
        return
    refusals = [record for record in records if record["status"] == "infeasible"]
    failures = [record for record in records if record["status"] == "failed"]
    if not refusals:
        raise fedjoule.PolicyError("\n".join(_reasons(failures)))
    nearest = min(refusals, key=lambda record: record["min_duration_seconds"] or math.inf)
    raise fedjoule.InfeasibleError(
        "\n".join(["no policy meets the deadline.", *_reasons([nearest, *failures])]),
        nearest["min_duration_seconds"],
    )


def draw_comparison(
    path: Path, scenario: Scenario, policies: list[str] | None, records: list[Record]
) -> None:
    """Each curve starts at its policy's shortest run."""
    limits = {record["min_duration_seconds"] for record in records} - {None, 0.0}
    limits = limits or {shortest_tdma_run_seconds(scenario)}
    longest = max(3 * max(limits), 1.2 * scenario.deadline_seconds)
    deadlines = {*np.geomspace(min(limits), longest, _DEADLINES_PLOTTED).tolist(), *limits}
    deadlines.add(scenario.deadline_seconds)
    points = [
        record
        for seconds in with_progress(sorted(deadlines), "Planning deadlines", len(deadlines))
        for record in fedjoule.sweep(scenario, policies, deadline=[seconds])
    ]
    draw_curves(
        path,
        points,
        Axis("deadline_seconds", "Deadline (s)"),
        Axis("objective_joules", f"Modelled {_objective_name(scenario)} (J)"),
        series="policy",
        title=f"{count(len(scenario.devices), 'device')}, {count(scenario.rounds, 'round')}",
        marked_x=(scenario.deadline_seconds, "this deadline"),
    )


def _reasons(records: list[Record]) -> list[str]:
    names: dict[str, list[str]] = {}
    for record in records:
        names.setdefault(record["message"], []).append(record["policy"])
    return [f"{', '.join(policies)}: {message}" for message, policies in names.items()]


def _objective_name(scenario: Scenario) -> str:
    return "total energy" if scenario.objective == "total" else "energy above idle"


def _shortest(record: Record) -> str:
    seconds = record["min_duration_seconds"]
    return "-" if seconds is None else format_quantity(seconds, "time")
