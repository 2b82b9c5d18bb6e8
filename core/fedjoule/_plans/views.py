"""A plan as JSON, as a line of text, and as a table in a notebook."""

from collections.abc import Iterator
from html import escape
from typing import TYPE_CHECKING, Any

from fedjoule._units.quantities import format_quantity

if TYPE_CHECKING:
    from fedjoule._plans.plan import Plan

FORMAT_VERSION = 1
# Decoding takes up to K orders of K devices.
MOST_DEVICES_DECODED = 1000
_MOST_ROWS_SHOWN = 20
_HEADINGS = ("device", "training", "power", "rate", "upload from", "upload for", "energy a round")


def plan_to_dict(plan: "Plan") -> dict[str, Any]:
    return {**plan_totals(plan), "devices": list(device_entries(plan, len(plan.scenario.devices)))}


def plan_totals(plan: "Plan") -> dict[str, Any]:
    """All of a plan's JSON but its devices."""
    decoding = None
    if plan.access == "noma" and len(plan.scenario.devices) <= MOST_DEVICES_DECODED:
        decoding = [{"share": share, "order": list(order)} for share, order in plan.decoding]
    return {
        "version": FORMAT_VERSION,
        "policy": plan.policy,
        "access": plan.access,
        "energy_source": "modelled",
        "energy_joules": plan.energy_joules,
        "compute_joules": plan.compute_joules,
        "upload_joules": plan.upload_joules,
        "idle_joules": plan.idle_joules,
        "objective": plan.scenario.objective,
        "objective_joules": plan.objective_joules,
        "lower_bound_joules": plan.lower_bound_joules,
        "time_price_watts": plan.time_price_watts,
        "rounds": plan.scenario.rounds,
        "duration_seconds": plan.duration_seconds,
        "min_duration_seconds": plan.min_duration_seconds,
        "deadline_seconds": plan.scenario.deadline_seconds,
        "decoding": decoding,
    }


def plan_to_text(plan: "Plan") -> str:
    name = plan.policy or plan.access
    try:
        return f"<Plan {name}: {_summary(plan)}>"
    except (AttributeError, TypeError, ValueError):
        # An author prints a plan just when it is malformed.
        return f"<Plan {name}: malformed, see fedjoule.verify>"


def plan_to_html(plan: "Plan") -> str:
    count = len(plan.scenario.devices)
    joules = plan.round_compute_joules + plan.round_upload_joules
    rows = [_html_row("th", _HEADINGS)]
    for row, entry in enumerate(device_entries(plan, min(count, _MOST_ROWS_SHOWN))):
        steps = (
            f"{_shown(step['seconds'], 'time')} at {_shown(step['frequency_hertz'], 'frequency')}"
            for step in entry["compute"]
        )
        cells = (
            entry["id"],
            ", then ".join(steps),
            _shown(entry["power_watts"], "power"),
            _shown(entry["rate_bps"], "rate"),
            _shown(entry["upload_start_seconds"], "time"),
            _shown(entry["upload_seconds"], "time"),
            _shown(float(joules[row]), "energy"),
        )
        rows.append(_html_row("td", cells))
    note = "A device's energy is modelled, and above idle."
    if count > _MOST_ROWS_SHOWN:
        note = f"{count - _MOST_ROWS_SHOWN:,} more devices are not shown. {note}"
    return (
        f"<div><p><b>{escape(plan.policy or plan.access)}</b>: {escape(_summary(plan))}</p>"
        f"<table><thead>{rows[0]}</thead><tbody>{''.join(rows[1:])}</tbody></table>"
        f"<p>{note}</p></div>"
    )


def device_entries(plan: "Plan", count: int, first: int = 0) -> Iterator[dict[str, Any]]:
    rows = slice(first, first + count)
    columns = (
        plan.frequency_hertz,
        plan.compute_seconds,
        plan.power_watts,
        plan.rate_bps,
        plan.bandwidth_hertz,
        plan.upload_start_seconds,
        plan.upload_seconds,
    )
    for device, frequencies, step_seconds, power, rate, band, start, seconds in zip(
        plan.scenario.devices.ids[rows], *(column[rows].tolist() for column in columns), strict=True
    ):
        yield {
            "id": device,
            "compute": [
                {"frequency_hertz": hertz if plan.sets_cpu else None, "seconds": lasts}
                for hertz, lasts in zip(frequencies, step_seconds, strict=True)
                if lasts > 0
            ],
            "power_watts": power if plan.sets_radio else None,
            "rate_bps": rate,
            "bandwidth_hertz": band,
            "upload_start_seconds": start,
            "upload_seconds": seconds,
        }


def _summary(plan: "Plan") -> str:
    count = len(plan.scenario.devices)
    return (
        f"{count:,} device{'s' * (count != 1)}, {plan.energy_joules:.6g} J modelled, "
        f"{plan.duration_seconds:.6g} s of {plan.scenario.deadline_seconds:.6g} s"
    )


def _shown(value: float | None, kind: Any) -> str:
    return "the system's choice" if value is None else format_quantity(value, kind)


def _html_row(tag: str, cells: tuple[str, ...]) -> str:
    # The class keeps MathJax from typesetting an id that holds dollar signs.
    inner = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells)
    return f'<tr class="tex2jax_ignore mathjax_ignore">{inner}</tr>'
