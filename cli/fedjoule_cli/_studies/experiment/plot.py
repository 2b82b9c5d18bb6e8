"""Two panels: each policy's energy, and its saving against the baseline."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fedjoule._inputs import printable
from fedjoule._model import combined_source
from fedjoule._units import format_quantity
from fedjoule_cli._plots import COLOURS, figure, shorten
from fedjoule_cli._studies.experiment.summary import Estimate, PolicySummary, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BASELINE_COLOUR = COLOURS[-1]
_RUNS_COLOUR = "#999999"


def draw_summary(path: Path, summary: Summary) -> None:
    policies = summary.policies
    colours = [_BASELINE_COLOUR if p.policy == summary.baseline else COLOURS[0] for p in policies]
    most_joules = max(value for each in policies for value in each.joules.values) or 1.0
    number, unit = format_quantity(most_joules, "energy", 15).split()
    source = combined_source(each.source for each in policies)
    with figure(path, 1.15 + 0.36 * len(policies)) as whole:
        canvas = whole.figure
        whole.remove()
        energy, saving = canvas.subplots(1, 2, sharey=True)
        _draw_estimates(energy, [p.joules for p in policies], colours, float(number) / most_joules)
        _draw_estimates(saving, [p.saving for p in policies], colours, 100)
        kind = "Total energy" if summary.energy == "total" else "Energy above idle"
        energy.set_xlabel(f"{kind}, {source} ({unit})")
        energy.set_xlim(left=0)
        energy.set_yticks(range(len(policies)), list(map(_label, policies)))
        energy.set_ylim(len(policies) - 0.4, -0.7)
        saving.set_xlabel(f"Saving against {shorten(printable(summary.baseline), 24)} (%)")
        saving.axvline(0, color=_BASELINE_COLOUR, linewidth=0.8)
        for row, each in enumerate(policies):
            if not each.counted:
                energy.text(0.02, row, _why_empty(each), transform=energy.get_yaxis_transform(),
                            va="center", color=_BASELINE_COLOUR, style="italic")  # fmt: skip
        marks = [
            energy.errorbar([np.nan], [np.nan], xerr=1, fmt="o", color=COLOURS[0], capsize=2.5),
            *energy.plot([], [], "|", color=_RUNS_COLOUR),
        ]
        labels = [f"mean and {100 * summary.confidence:g}% confidence interval", "one seed"]
        canvas.legend(marks, labels, loc="outside upper right", ncols=2, handlelength=1.5)


def _draw_estimates(
    axes: "Axes", estimates: Sequence[Estimate], colours: Sequence[str], scale: float
) -> None:
    for row, (estimate, colour) in enumerate(zip(estimates, colours, strict=True)):
        if estimate.mean is None:
            continue
        mean, values = estimate.mean * scale, np.array(estimate.values) * scale
        margin = None if estimate.high is None else estimate.high * scale - mean
        axes.plot(values, np.full(len(values), row + 0.27), "|", color=_RUNS_COLOUR)
        axes.errorbar(mean, row, xerr=margin, fmt="o", ms=2.5, lw=1, color=colour, capsize=3.5)
        text = f"{mean:,.0f}" if abs(mean) >= 100 else f"{mean:#.3g}"
        axes.annotate(text, (mean, row), (0, 5), textcoords="offset points", ha="center", size=7)
    axes.margins(x=0.1)
    axes.grid(False, axis="y")
    axes.tick_params(axis="y", length=0)


def _label(each: PolicySummary) -> str:
    notes = [f"n = {len(each.counted)}", *[f"{each.late_runs} late"] * bool(each.late_runs)]
    return f"{shorten(printable(each.policy))} ({', '.join(notes)})"


def _why_empty(each: PolicySummary) -> str:
    return ", ".join(sorted({row.status for row in each.rows} - {"ok"})) or "no reading"
