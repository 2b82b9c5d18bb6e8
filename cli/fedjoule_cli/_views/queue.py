"""The runs that have devices or wait for them, as `fedjoule status` shows them."""

from typing import Any

from fedjoule._console import stdout
from fedjoule._text import named
from fedjoule._units import format_quantity
from fedjoule_proto.v1.operator_pb2 import RunStatus

_TEXTS = ("run_id", "name", "state", "policy")
_FIGURES = ("rounds_completed", "rounds", "elapsed_seconds", "deadline_seconds", "queued_seconds")
_LISTS = ("devices", "awaited_devices", "awaited_runs")


def run_report(run: RunStatus) -> dict[str, Any]:
    report = {name: getattr(run, name) for name in (*_TEXTS, *_FIGURES)}
    return report | {name: list(getattr(run, name)) for name in _LISTS}


def print_live_runs(runs: list[dict[str, Any]]) -> None:
    """Lines and not a table, so that an id can always be copied whole."""
    names = {run["run_id"]: run["name"] or run["run_id"] for run in runs}
    for run in runs:
        name = f" ({run['name']})" if run["name"] else ""
        stdout.print(f"Run {run['run_id']}{name}: {_standing(run, names)}", soft_wrap=True)


def _standing(run: dict[str, Any], names: dict[str, str]) -> str:
    if run["state"] == "queued":
        waited = format_quantity(round(run["queued_seconds"]), "time")
        ahead = ", ".join(names.get(id, id) for id in run["awaited_runs"])
        return f"queued for {waited}" + f", behind {ahead}" * bool(ahead)
    state = "cut off, and expected back" if run["state"] == "away" else run["state"]
    text = (
        f"{state}, {run['rounds_completed']} of {run['rounds']} rounds of {run['policy']}, "
        f"{run['elapsed_seconds']:.1f} s of {run['deadline_seconds']:.1f} s"
    )
    awaited = run["awaited_devices"]
    return text + (f", waiting for {named(awaited)}" if awaited else "")
