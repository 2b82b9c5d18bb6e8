"""Policies side by side: as a table, and as curves of energy against deadline."""

import math
from pathlib import Path

import numpy as np

import fedjoule
from fedjoule import Plan, Scenario
from fedjoule._console import stdout
from fedjoule._model import count, describe_fleet, saving, shortest_tdma_run_seconds
from fedjoule._planning import Record, advise_on_objective
from fedjoule._plans import flat_out
from fedjoule._units import format_quantity
from fedjoule_cli._plots.curves import Axis, draw_curves
from fedjoule_cli._terminal.tables import figures_table, print_table, with_progress

_DEADLINES_PLOTTED = 24


def with_savings(scenario: Scenario, records: list[Record]) -> list[Record]:
    """Each against the scenario's rounds flat out under its own access scheme, as in a run."""
    schemes = {record["access"] for record in records} - {None}
    fastest = {access: flat_out(Plan.build(scenario, access)) for access in schemes}

    def savings(record: Record) -> Record:
        if (reference := fastest.get(record["access"])) is None:
            return {"saving_total": None, "saving_above_idle": None}
        used, whole = record["energy_joules"], reference.energy_joules
        above_idle = saving(used - record["idle_joules"], whole - reference.idle_joules)
        return {"saving_total": saving(used, whole), "saving_above_idle": above_idle}

    return [record | savings(record) for record in records]


def comparison_advice(scenario: Scenario, records: list[Record]) -> list[str]:
    """For when the policy that leads by the objective is not the best in total."""
    if not (planned := [record for record in records if record["status"] == "ok"]):
        return []
    first = min(planned, key=lambda record: record["objective_joules"])
    least = min(planned, key=lambda record: record["energy_joules"])
    advice = advise_on_objective(scenario, first["policy"])
    if (share := saving(least["energy_joules"], first["energy_joules"]) or 0) >= 0.005:
        advice.append(f"in total, {least['policy']} uses {share:.0%} less than {first['policy']}")
    return advice


def print_comparison(scenario: Scenario, records: list[Record]) -> None:
    """The cheapest first, and then those with no plan, whose reasons follow the table."""
    planned = sorted(
        (record for record in records if record["status"] == "ok"),
        key=lambda record: record["objective_joules"],
    )
    others = [record for record in records if record["status"] != "ok"]
    has_idle_power = bool(scenario.devices.idle_power_watts.any())
    energies = (
        ("in total", "saving", "above idle", "saving")
        if has_idle_power
        else ("energy", "compute", "upload")
    )
    table = figures_table("policy", *energies, "÷ best", "duration", "shortest")
    for record in planned:
        least_joules = planned[0]["objective_joules"]
        table.add_row(
            record["policy"],
            *_energy_cells(record, has_idle_power),
            f"{record['objective_joules'] / least_joules:.2f}" if least_joules > 0 else "-",
            format_quantity(record["duration_seconds"], "time"),
            _shortest(record),
        )
    for record in others:
        blanks = [""] * (len(energies) + 1)
        table.add_row(record["policy"], record["status"], *blanks, _shortest(record))
    stdout.print(
        f"{describe_fleet(scenario)}, {count(scenario.rounds, 'round')}, deadline "
        f"{format_quantity(scenario.deadline_seconds, 'time')}. "
        f"Modelled, and ranked by {_objective_name(scenario)}.\n",
        soft_wrap=True,
    )
    print_table(table)
    if has_idle_power and planned:
        stdout.print("\nSavings are against the same rounds flat out, under each access scheme.")
    for sentence in comparison_advice(scenario, records):
        stdout.print(f"Advice: {sentence}.", soft_wrap=True)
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
        title=f"{describe_fleet(scenario)}, {count(scenario.rounds, 'round')}",
        marked_x=(scenario.deadline_seconds, "this deadline"),
    )


def _energy_cells(record: Record, has_idle_power: bool) -> list[str]:
    joules = record["energy_joules"]
    if not has_idle_power:
        parts = (joules, record["compute_joules"], record["upload_joules"])
        return [format_quantity(part, "energy") for part in parts]
    energies = {"saving_total": joules, "saving_above_idle": joules - record["idle_joules"]}
    return [
        cell
        for field, part in energies.items()
        for cell in (format_quantity(part, "energy"), f"{record[field] or 0:z.0%}")
    ]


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
