"""A plan on standard output: for a reader, or as JSON."""

import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from rich.table import Table

from fedjoule import Plan
from fedjoule._console import stdout
from fedjoule._model import cell_label, count, describe_fleet, describe_knobs, saving_lines, sharing
from fedjoule._planning import advise
from fedjoule._plans import MOST_DEVICES_DECODED, device_entries, flat_out_reference, plan_json
from fedjoule._units import Kind, format_quantity
from fedjoule_cli._terminal.tables import figures_table, print_table

if TYPE_CHECKING:
    from fedjoule_orchestrator._ledger import Tariff

_MOST_ROWS = 20
_MOST_ORDERS = 6
_MOST_NAMES = 8


def print_plan_json(plan: Plan, tariff: "Tariff | None" = None) -> None:
    charges = {"tariff": vars(tariff), **tariff.charges(plan.energy_joules)} if tariff else {}
    sys.stdout.writelines(plan_json(plan, **charges))
    sys.stdout.write("\n")


def print_plan(plan: Plan, tariff: "Tariff | None") -> None:
    scenario = plan.scenario
    devices = len(scenario.devices)
    _say(
        f"{plan.policy}: {describe_fleet(scenario)}, {count(scenario.rounds, 'round')} "
        f"of {format_quantity(plan.round_seconds, 'time')}, {plan.access.upper()}\n"
    )
    print_table(_device_table(plan))
    if devices > _MOST_ROWS:
        _say(f"... and {devices - _MOST_ROWS:,} more; --json lists them all.")
    if not scenario.is_one_cell:
        _print_cells(plan)
    _say("Rows are for one round, with modelled energy above idle.\n")
    for name, text in (*_totals(plan), *_charges(plan, tariff), *_decoding(plan)):
        _say(f"{name:<15}{text}")


def _steps(steps: list[dict[str, Any]]) -> tuple[str, str]:
    """The cells for the settings and their times. Each further knob has a line of its own."""
    settings, times = [], []
    for step in steps:
        knobs = [f" {words}" for words in describe_knobs(step)]
        settings += [_setting(step["frequency_hertz"], "frequency"), *knobs]
        times += [_setting(step["seconds"], "time"), *[""] * len(knobs)]
    return "\n".join(settings), "\n".join(times)


def _device_table(plan: Plan) -> Table:
    is_fdma = plan.access == "fdma"
    link = "band" if is_fdma else "rate"
    names = ("device",) if plan.scenario.is_one_cell else ("device", "cell")
    table = figures_table(*names, "clock", "trains", "power", link, "sends at", "for", "energy")
    joules = plan.round_compute_joules + plan.round_upload_joules
    for row, entry in enumerate(device_entries(plan, _MOST_ROWS)):
        has_radio = entry.get("link") != "wired"
        who = entry["id"], *([cell_label(entry["cell"])] if "cell" in entry else [])
        if not plan.local_steps[row]:
            table.add_row(*who, "", "sits out")
            continue
        table.add_row(
            *who,
            *_steps(entry["compute"]),
            _setting(entry["power_watts"], "power") if has_radio else "-",
            _setting(entry["bandwidth_hertz"], "frequency")
            if is_fdma and has_radio
            else _setting(entry["rate_bps"], "rate"),
            _setting(entry["upload_start_seconds"], "time"),
            _setting(entry["upload_seconds"], "time"),
            _setting(float(joules[row]), "energy"),
        )
    return table


def _print_cells(plan: Plan) -> None:
    """A row for each cell, or for those that finish last, and one for all wired devices."""
    devices, groups = plan.scenario.devices, sharing(plan.scenario.devices)
    cells = len(groups.cell_numbers)
    ends = groups.max(plan.upload_start_seconds + plan.upload_seconds)
    joules, sizes = groups.sum(plan.round_above_idle_joules), groups.segments.sizes
    shown = sorted((-ends[:cells]).argsort(kind="stable")[:_MOST_ROWS].tolist())
    rows: list[tuple[str | None, slice]] = [
        (devices.cell_names[groups.cell_numbers[at]], slice(at, at + 1)) for at in shown
    ]
    if groups.count > cells:
        rows.append((None, slice(cells, None)))
    table = figures_table("cell", "devices", "done at", "energy")
    for name, at in rows:
        table.add_row(
            cell_label(name),
            f"{sizes[at].sum():,}",
            _setting(float(ends[at].max()), "time"),
            _setting(float(joules[at].sum()), "energy"),
        )
    _say("")
    print_table(table)
    if cells > _MOST_ROWS:
        _say(f"... and {count(cells - _MOST_ROWS, 'more cell')}, which finish no later.")


def _totals(plan: Plan) -> Iterator[tuple[str, str]]:
    parts = {"compute": plan.compute_joules, "upload": plan.upload_joules, "idle": plan.idle_joules}
    shares = (f"{format_quantity(j, 'energy')} {name}" for name, j in parts.items() if j > 0)
    yield "Energy", f"{format_quantity(plan.energy_joules, 'energy')} modelled: {', '.join(shares)}"
    if plan.idle_joules > 0:
        objective = format_quantity(plan.objective_joules, "energy")
        yield "Objective", f"{objective} ({plan.scenario.objective})"
        yield from _savings(plan)
    deadline = format_quantity(plan.scenario.deadline_seconds, "time")
    duration = f"{format_quantity(plan.duration_seconds, 'time')} of {deadline} allowed"
    if _work_is_free(plan):
        duration += ", if every round were like this first one"
    elif plan.min_duration_seconds is not None:
        duration += f"; the shortest run takes {format_quantity(plan.min_duration_seconds, 'time')}"
    yield "Duration", duration
    if (bound := plan.lower_bound_joules) is not None:
        text = f"no plan of this kind costs under {format_quantity(bound, 'energy')}"
        if plan.objective_joules > 0:
            text += f" (relative gap {max(1 - bound / plan.objective_joules, 0):.1g})"
        yield "Certificate", text
    if plan.time_price_watts is not None:
        saving = format_quantity(plan.time_price_watts, "energy")
        yield "Price of time", f"{saving} saved for each further second of deadline"


def _charges(plan: Plan, tariff: "Tariff | None") -> Iterator[tuple[str, str]]:
    if tariff is None:
        return
    from fedjoule_cli._views.runs import charge_texts

    flat_out = charge_texts(flat_out_reference(plan).energy_joules, tariff)
    for name, text in charge_texts(plan.energy_joules, tariff).items():
        yield name[0].upper() + name[1:], f"{text} modelled; flat out, {flat_out[name]}"


def _work_is_free(plan: Plan) -> bool:
    """To a target, a policy may choose other work for each round, as the accuracy grows."""
    scenario = plan.scenario
    is_uneven = bool((plan.local_steps != scenario.local_steps).any())
    return scenario.target_accuracy is not None and is_uneven


def _savings(plan: Plan) -> Iterator[tuple[str, str]]:
    if _work_is_free(plan):
        yield "Saving", "depends on how fast the app learns; `experiment --train` finds it"
        return
    fastest = flat_out_reference(plan)
    total = plan.energy_joules, fastest.energy_joules
    above_idle = total[0] - plan.idle_joules, total[1] - fastest.idle_joules
    yield from zip(
        ("Saving", ""), saving_lines(plan.scenario.objective, total, above_idle), strict=False
    )
    yield from (("Advice", sentence) for sentence in advise(plan.scenario, plan.policy))


def _decoding(plan: Plan) -> Iterator[tuple[str, str]]:
    devices = plan.scenario.devices
    if plan.access != "noma" or devices.is_wired.all():
        return
    if len(devices) > MOST_DEVICES_DECODED:
        yield "Decoding", f"shown up to {MOST_DEVICES_DECODED:,} devices; see Plan.decoding"
        return
    yield "Decoding", "share of the upload, and the order (first decoded first)"
    for share, order in sorted(plan.decoding, reverse=True)[:_MOST_ORDERS]:
        cell = cell_label(devices.cell_of(devices.ids.index(order[0])))
        rest = f", and {len(order) - _MOST_NAMES} more" if len(order) > _MOST_NAMES else ""
        place = "" if plan.scenario.is_one_cell else f"in {cell}: "
        yield "", f"{share:6.1%}  {place}{', '.join(order[:_MOST_NAMES])}{rest}"
    if len(plan.decoding) > _MOST_ORDERS:
        yield "", f"... and {count(len(plan.decoding) - _MOST_ORDERS, 'smaller share')}"


def _setting(value: float | None, kind: Kind) -> str:
    return "system" if value is None else format_quantity(value, kind, digits=3)


def _say(text: str) -> None:
    stdout.print(text, soft_wrap=True)
