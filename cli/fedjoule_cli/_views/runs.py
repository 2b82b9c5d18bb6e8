"""What `fedjoule runs` prints."""

import math
import time
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.table import Table

from fedjoule import Scenario
from fedjoule._console import stdout
from fedjoule._inputs import printable
from fedjoule._model import summarise
from fedjoule_cli._terminal.tables import figures_table, print_table
from fedjoule_cli._views.sent_apps import senders_text, sent_app_text
from fedjoule_runner._result_view import accuracy_text, joules_text

if TYPE_CHECKING:
    from fedjoule_orchestrator._ledger import Tariff

# A narrower terminal gets fewer columns. `fedjoule runs STATE_DIR RUN` has the rest.
_WIDE_COLUMNS = 170
_ONLY_WHEN_WIDE = ("rounds", "accuracy", "app", "app sent", "seed", "fedjoule")
# A run is silent after this many times the time for a round, and a little more.
_SILENT_PERIODS, _SILENT_SECONDS = 2, 10.0


def print_runs(summaries: list[dict[str, Any]], tariff: "Tariff") -> None:
    if not summaries:
        stdout.print("No runs yet.")
        return
    any_sent = any(run["sent_apps"] for run in summaries)
    rows = [
        {
            "run": run["run_id"],
            "name": run["name"],
            "outcome": outcome_text(run),
            "policy": policies_text(run),
            "rounds": f"{run['rounds_completed']}/{run['rounds']}",
            "accuracy": accuracy_text(run["accuracy"]),
            "energy": energy_text(run),
            **charge_texts(run["energy_joules"], tariff),
            "app": run["app"]["fingerprint"] or "",
            **({"app sent": senders_text(run["sent_apps"])} if any_sent else {}),
            "seed": str(run["seed"]),
            "fedjoule": run["versions"].get("fedjoule", ""),
        }
        for run in summaries
    ]
    is_narrow = stdout.is_terminal and stdout.width < _WIDE_COLUMNS
    headings = [name for name in rows[0] if not (is_narrow and name in _ONLY_WHEN_WIDE)]
    table = figures_table(*headings)
    # An id is there to be copied.
    table.columns[0].no_wrap = True
    for column in table.columns[:4]:
        column.justify = "left"
    for row in rows:
        table.add_row(*(printable(row[name]) for name in headings))
    print_table(table)
    if is_narrow:
        stdout.print(
            "Give a run's id or name for its scenario, app, sender, versions and seed.", style="dim"
        )


def print_run(
    run: dict[str, Any], scenario: Scenario, tariff: "Tariff", written: Path | None
) -> None:
    charges = charge_texts(run["energy_joules"], tariff)
    facts = {
        "Run": run["run_id"],
        "Name": run["name"],
        "Outcome": outcome_text(run) + (f": {run['error']}" if run["error"] else ""),
        "Started": f"{datetime.fromisoformat(run['started_at']).astimezone():%Y-%m-%d %H:%M:%S %Z}",
        "Operator": run["operator"],
        "Rounds": f"{run['rounds_completed']} of {run['rounds']}, with {policies_text(run)}",
        "Time": "{duration_seconds:.2f} s of {deadline_seconds:.2f} s".format_map(run),
        "Accuracy": accuracy_text(run["accuracy"]),
        "Energy": energy_text(run),
        "Planned": run["planned_joules"] and f"{joules_text(run['planned_joules'])} (modelled)",
        **{name[0].upper() + name[1:]: text for name, text in charges.items()},
        "Scenario": summarise(scenario) + (f"; written to {written}" if written else ""),
        "App": "{name} {version} ({fingerprint})".format_map(run["app"]),
        "Bundle": "; ".join(map(sent_app_text, run["sent_apps"])),
        "Run config": " ".join(f"{key}={value!r}" for key, value in run["run_config"].items()),
        "Seed": str(run["seed"]),
        "Versions": ", ".join(f"{name} {version}" for name, version in run["versions"].items()),
    }
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold")
    table.add_column(overflow="fold")
    for name, text in facts.items():
        if text:
            table.add_row(name, printable(text))
    print_table(table)


def policies_text(summary: dict[str, Any]) -> str:
    return ", then ".join(summary["policies_used"])


def outcome_text(summary: dict[str, Any]) -> str:
    special = {"target": "completed at its target", "stopped": "stopped"}
    state: str = special.get(summary["ended"], summary["state"])
    if state == "running":
        state += _silence_text(summary)
    return state + (", late" if summary["met_deadline"] is False else "")


def _silence_text(summary: dict[str, Any]) -> str:
    """A run whose orchestrator has died stays "running" in the ledger."""
    heard_at = datetime.fromisoformat(summary["updated_at"]).astimezone()
    period_seconds = summary["deadline_seconds"] / summary["rounds"]
    if time.time() - heard_at.timestamp() < _SILENT_PERIODS * period_seconds + _SILENT_SECONDS:
        return ""
    return f", but silent since {heard_at:%Y-%m-%d %H:%M}"


def energy_text(summary: dict[str, Any]) -> str:
    labels = [" + ".join(summary["energy_sources"]), "has gaps" if summary["has_gaps"] else ""]
    label = ", ".join(filter(None, labels))
    return joules_text(summary["energy_joules"]) + (f" ({label})" if label else "")


def charge_texts(joules: float | None, tariff: "Tariff") -> dict[str, str]:
    """By heading, for the rates that were given."""
    names = {"cost": ("cost", printable(tariff.currency or "")), "co2_grams": ("CO2", "g")}
    return {
        names[key][0]: "missing"
        if value is None
        else f"{decimal_text(value)} {names[key][1]}".strip()
        for key, value in tariff.charges(joules).items()
    }


def decimal_text(value: float) -> str:
    places = max(2, 2 - math.floor(math.log10(value))) if value else 2
    return f"{value:,.{places}f}"
