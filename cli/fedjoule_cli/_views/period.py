"""The energy of a period: for a reader, or as the rows of one table."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any, get_args

from fedjoule._console import stdout
from fedjoule._inputs import printable
from fedjoule._types import EnergySource
from fedjoule_cli._terminal.tables import figures_table, print_table
from fedjoule_cli._views.runs import charge_texts, decimal_text, energy_text

if TYPE_CHECKING:
    from fedjoule_orchestrator._ledger import Tariff

_UNKNOWN = "(unknown)"
_JOULES_PER_KILOWATT_HOUR = 3.6e6
_NAMES = ("run_id", "name", "operator", "state", "started_at", "runs", "device")
_KINDS = {"runs": "run", "operators": "operator", "standby_devices": "standby_device"}


def print_period(usage: dict[str, Any], tariff: "Tariff") -> None:
    since, until = _local(usage["since"], "the ledger's start"), _local(usage["until"], "now")
    stdout.print(f"Energy from {since} until {until}", soft_wrap=True)
    if not (usage["runs"] or usage["standby_devices"]):
        stdout.print("The ledger has nothing in this period.")
        return
    runs = [([r["run_id"], r["name"], r["operator"] or _UNKNOWN], r) for r in usage["runs"]]
    _print(("run", "name", "operator"), runs, tariff)
    operators = [([o["operator"] or _UNKNOWN, str(o["runs"])], o) for o in usage["operators"]]
    _print(("operator", "runs"), operators, tariff)
    devices = [
        ([each["device"], f"{each['metered_device_seconds'] / 3600:,.2f} h"], each)
        for each in usage["standby_devices"]
    ]
    _print(("standby of", "metered"), devices, tariff)
    sums = [(["in runs"], usage["in_runs"])] * bool(runs)
    _print(("all",), [*sums, (["standby"], usage["standby"]), (["total"], usage["total"])], tariff)
    if usage["standby"]["is_prorated"]:
        stdout.print(
            "\nThe period cuts through an hour or a day of standby, which is shared out by time.",
            soft_wrap=True,
        )
    if usage["total"]["has_gaps"]:
        stdout.print("\nSome readings are missing, so the true total is higher.", soft_wrap=True)


def period_rows(usage: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The rows of each kind add up to one of the last three."""
    entries = [(kind, entry) for key, kind in _KINDS.items() for entry in usage[key]]
    for kind, entry in (*entries, *((key, usage[key]) for key in ("in_runs", "standby", "total"))):
        row = {"kind": kind, "since": usage["since"], "until": usage["until"]}
        row |= dict.fromkeys(_NAMES) | entry
        row.pop("is_prorated", None)
        by_source = row.pop("joules_by_source")
        row |= {f"{source}_joules": by_source.get(source) for source in get_args(EnergySource)}
        yield row | ({"currency": usage["tariff"]["currency"]} if "cost" in row else {})


def _print(
    headings: Sequence[str], rows: list[tuple[list[str], dict[str, Any]]], tariff: "Tariff"
) -> None:
    if not rows:
        return
    table = figures_table(*headings, "energy", "kWh", *charge_texts(None, tariff))
    table.columns[0].no_wrap = True
    for column in table.columns:
        if column.header in ("name", "operator"):
            column.justify = "left"
    for names, figures in rows:
        joules = figures["energy_joules"]
        energy = energy_text(figures | {"energy_sources": list(figures["joules_by_source"])})
        kilowatt_hours = "" if joules is None else decimal_text(joules / _JOULES_PER_KILOWATT_HOUR)
        charges = charge_texts(joules, tariff).values()
        table.add_row(*map(printable, names), energy, kilowatt_hours, *charges)
    stdout.print()
    print_table(table)


def _local(timestamp: str | None, otherwise: str) -> str:
    if timestamp is None:
        return otherwise
    return f"{datetime.fromisoformat(timestamp).astimezone():%Y-%m-%d %H:%M:%S %Z}"
