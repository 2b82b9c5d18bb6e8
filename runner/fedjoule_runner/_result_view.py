"""The last screen of a run, real or simulated."""

from collections import Counter
from collections.abc import Collection

from rich import box
from rich.filesize import decimal
from rich.table import Table

from fedjoule._console import stdout
from fedjoule._model import DeviceResult, RunResult, saving_lines
from fedjoule._notices import print_warning
from fedjoule._planning import joules_by_use
from fedjoule._units import format_quantity

_MOST_DEVICES_SHOWN = 20


def print_result(result: RunResult, shown: Collection[str] = ()) -> None:
    """Warnings that have been `shown` are not repeated."""
    if result.ended == "stopped" and not result.devices:
        stdout.print(f"Run {result.run_id} was stopped before it began.", soft_wrap=True)
        return
    stdout.print(_summary(result))
    stdout.print(_devices(result))
    print_warnings(result, shown)


def print_warnings(result: RunResult, shown: Collection[str] = ()) -> None:
    for warning in result.warnings:
        if warning not in shown:
            print_warning(warning)
    if not result.met_deadline:
        late_seconds = result.duration_seconds - result.deadline_seconds
        print_warning(f"the run ended {format_quantity(late_seconds, 'time')} after its deadline")


def joules_text(joules: float | None) -> str:
    return "missing" if joules is None else format_quantity(joules, "energy")


def _summary(result: RunResult) -> Table:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold")
    table.add_column(overflow="fold")
    stopped = "stopped after " * (result.ended == "stopped")
    table.add_row("Run", f"{result.run_id}, {stopped}{_rounds_text(result)}")
    if result.accuracy is not None:
        reached = ": the target is reached" * (result.ended == "target")
        table.add_row("Accuracy", accuracy_text(result.accuracy) + reached)
    verdict = "met" if result.met_deadline else "missed"
    if stopped and result.met_deadline:
        verdict = "stopped early"
    table.add_row(
        "Time", f"{result.duration_seconds:.2f} s of {result.deadline_seconds:.2f} s: {verdict}"
    )
    table.add_row(
        "Energy",
        f"{joules_text(result.energy_joules)} ({result.energy_source or 'no reading'}), "
        f"planned {joules_text(result.planned_joules)} (modelled)",
    )
    if uses := _uses_text(result):
        table.add_row("Spent on", uses)
    total = result.energy_joules, result.flat_out_joules
    above_idle = result.above_idle_joules, result.flat_out_above_idle_joules
    if lines := saving_lines(result.objective, total, above_idle):
        table.add_row("Saving", "\n".join(lines))
    for note in result.notes:
        table.add_row("Note", note)
    if result.upload_bytes is not None and result.download_bytes is not None:
        up = _bytes_text(result.upload_bytes, result.plain_upload_bytes, "up")
        down = _bytes_text(result.download_bytes, result.plain_download_bytes, "down")
        table.add_row("Bytes", f"{up}, {down}")
    if result.advice:
        table.add_row("Advice", "; or ".join(result.advice))
    if result.model_path:
        table.add_row("Model", result.model_path)
    return table


def _uses_text(result: RunResult) -> str:
    uses = joules_by_use(device.phase_joules for device in result.devices)
    whole = sum(uses.values())
    return ", ".join(f"{use} {joules / whole:.0%}" for use, joules in uses.items() if joules > 0)


def _bytes_text(size_bytes: int, plain_bytes: int | None, way: str) -> str:
    text = f"{decimal(size_bytes)} {way}"
    if plain_bytes and size_bytes and plain_bytes > 1.05 * size_bytes:
        text += f" ({plain_bytes / size_bytes:.3g} times fewer than plain)"
    return text


def _rounds_text(result: RunResult) -> str:
    counts = Counter(round.policy for round in result.rounds)
    if len(counts) < 2:
        return f"{result.rounds_completed} rounds of {result.policy}"
    shares = ", ".join(f"{count} of {policy}" for policy, count in counts.items())
    return f"{result.rounds_completed} rounds: {shares}"


def accuracy_text(accuracy: float | None) -> str:
    if accuracy is None:
        return ""
    return f"{accuracy:.1%}" if 0 <= accuracy <= 1 else f"{accuracy:.4g}"


def _devices(result: RunResult) -> Table:
    table = Table(box=box.SIMPLE_HEAD)
    table.add_column("device", overflow="fold")
    for heading in ("planned", "observed", "above idle"):
        table.add_column(heading, justify="right")
    table.add_column("source")
    for device in result.devices[:_MOST_DEVICES_SHOWN]:
        figures = (device.planned_joules, device.energy_joules, device.above_idle_joules)
        table.add_row(device.id, *map(joules_text, figures), _provenance(device))
    if (hidden := len(result.devices) - _MOST_DEVICES_SHOWN) > 0:
        table.caption = f"and {hidden} more devices; --json lists them all"
    return table


def _provenance(device: DeviceResult) -> str:
    parts = [device.energy_source or "no reading"]
    if device.energy_source in ("measured", "mixed"):
        parts.append(f"{device.meter_covers} meter")
    if device.meter_coverage is not None and device.meter_coverage < 0.995:
        parts.append(f"read {device.meter_coverage:.0%} of the time")
    if device.unresolved_phases:
        parts.append(f"too short to resolve: {', '.join(device.unresolved_phases)}")
    return "; ".join(parts)
