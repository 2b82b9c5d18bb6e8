"""The last screen of `demo --fleet lab`: one job, flat out and under a policy."""

from typing import Any

import typer

from fedjoule import RunResult, Scenario
from fedjoule._console import stdout
from fedjoule._model import saving
from fedjoule._units import format_quantity
from fedjoule_cli._starter.lab import TIME_SCALE
from fedjoule_cli._terminal.output import print_json
from fedjoule_cli._terminal.tables import figures_table, print_table
from fedjoule_runner._result_view import accuracy_text, joules_text, print_warnings


def print_lab(
    scenario: Scenario, flat_out: RunResult, planned: RunResult, as_json: bool, strict: bool
) -> None:
    runs, ratio = (flat_out, planned), _energy_ratio(flat_out, planned)
    if as_json:
        lab: dict[str, Any] = {"version": 1, "fleet": "lab", "time_scale": TIME_SCALE}
        lab |= {"target_accuracy": scenario.target_accuracy, "energy_ratio": ratio}
        lab["saving_total"] = ratio and saving(planned.energy_joules, flat_out.energy_joules)
        print_json(lab | {"runs": [run.to_dict() for run in runs]})
    else:
        stdout.print(
            f"\nEmulated Pi 4s and Jetson Nanos, to {accuracy_text(scenario.target_accuracy)} "
            f"accuracy, in 1/{TIME_SCALE} of real time:\n"
        )
        _print_runs(flat_out, planned)
        stdout.print(f"\n{_verdict(planned.policy, ratio)}")
    for run in runs:
        print_warnings(run)
    if strict and any(run.short_of_devices or not run.met_deadline for run in runs):
        raise typer.Exit(1)


def _energy_ratio(flat_out: RunResult, planned: RunResult) -> float | None:
    """None unless both reached the target with whole readings: anything else is no saving."""
    if any(run.ended != "target" or run.flat_out_joules is None for run in (flat_out, planned)):
        return None
    return (flat_out.energy_joules or 0) / (planned.energy_joules or 1)


def _print_runs(flat_out: RunResult, planned: RunResult) -> None:
    table = figures_table(
        "", "accuracy", "rounds", "trained", "time", "sent", "above idle", "in total"
    )
    for name, run in (("flat out", flat_out), (planned.policy, planned)):
        trained = {device.id for each in run.rounds for device in each.devices}
        sent_bytes = (run.upload_bytes or 0) + (run.download_bytes or 0)
        table.add_row(
            name,
            accuracy_text(run.accuracy),
            str(run.rounds_completed),
            f"{len(trained)} of {len(run.devices)}",
            format_quantity(run.duration_seconds, "time", 3),
            f"{sent_bytes / 1e6:.3g} MB",
            joules_text(run.above_idle_joules),
            joules_text(run.energy_joules),
        )
    print_table(table)


def _verdict(policy: str, ratio: float | None) -> str:
    if ratio is None:
        return "There is no saving to give: a run missed the target, or lacks readings."
    amount = f"{ratio:.1f} times less" if ratio >= 1.1 else f"{1 / ratio:.0%} of flat out's"
    return f"{policy} reached the target on {amount} energy in total (emulated)."
