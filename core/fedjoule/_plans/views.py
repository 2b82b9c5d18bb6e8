"""A plan as a table in a notebook."""

from collections.abc import Iterable
from html import escape
from typing import Any

from fedjoule._fleet.setting import describe_knobs
from fedjoule._model.fleet_display import cell_label, html_row
from fedjoule._types import Floats
from fedjoule._units.quantities import format_quantity

MOST_ROWS_SHOWN = 20
_HEADINGS = ("device", "training", "power", "rate", "upload from", "upload for", "energy a round")


def plan_html(name: str, summary: str, entries: Iterable[dict[str, Any]], joules: Floats) -> str:
    """`entries` are the first devices' JSON, and `joules` is every device's energy in a round."""
    count, rows = len(joules), [html_row("th", _HEADINGS)]
    for row, entry in enumerate(entries):
        steps = (
            f"{_shown(step['seconds'], 'time')} at {_shown(step['frequency_hertz'], 'frequency')}"
            + "".join(f", {words}" for words in describe_knobs(step))
            for step in entry["compute"]
        )
        cells = (
            entry["id"] + (f" · {cell_label(entry['cell'])}" if "cell" in entry else ""),
            ", then ".join(steps),
            _shown(entry["power_watts"], "power"),
            _shown(entry["rate_bps"], "rate"),
            _shown(entry["upload_start_seconds"], "time"),
            _shown(entry["upload_seconds"], "time"),
            _shown(float(joules[row]), "energy"),
        )
        rows.append(html_row("td", cells))
    note = "A device's energy is modelled, and above idle."
    if count > MOST_ROWS_SHOWN:
        note = f"{count - MOST_ROWS_SHOWN:,} more devices are not shown. {note}"
    return (
        f"<div><p><b>{escape(name)}</b>: {escape(summary)}</p>"
        f"<table><thead>{rows[0]}</thead><tbody>{''.join(rows[1:])}</tbody></table>"
        f"<p>{note}</p></div>"
    )


def _shown(value: float | None, kind: Any) -> str:
    return "the system's choice" if value is None else format_quantity(value, kind)
