"""One round of a plan: who trains and who uploads, when."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fedjoule import Plan
from fedjoule._types import Floats
from fedjoule._units import format_quantity
from fedjoule_cli._plots import COLOURS, figure, legend_beside, shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.container import BarContainer

_MOST_DEVICES = 40
# The share of the axis that a bar needs to hold its caption.
_CAPTION_WIDTH = 0.11


def draw_timeline(path: Path, plan: Plan) -> None:
    """A large fleet is shown by devices spread evenly over the order of upload."""
    devices = plan.scenario.devices
    order = np.argsort(plan.upload_start_seconds, kind="stable")
    shown = min(len(devices), _MOST_DEVICES)
    rows = order[np.linspace(0, len(devices) - 1, shown).round().astype(int)]
    period = plan.scenario.period_seconds
    # A deadline far beyond the round would shrink every bar to a sliver.
    shows_period = period <= 5 * plan.round_seconds
    end = max(period, plan.round_seconds) if shows_period else plan.round_seconds
    first, second = plan.compute_seconds[rows].T
    hertz = plan.frequency_hertz[rows].T
    with figure(path, height_inches=1.3 + 0.28 * max(shown, 3)) as axes:
        steps = [
            ("train", np.zeros(shown), first, hertz[0], "frequency", COLOURS[0]),
            ("train, second frequency", first, second, hertz[1], "frequency", COLOURS[2]),
            (
                "upload",
                plan.upload_start_seconds[rows],
                plan.upload_seconds[rows],
                plan.power_watts[rows],
                "power",
                COLOURS[1],
            ),
        ]
        handles: list[object] = []
        for label, start, seconds, setting, kind, colour in steps:
            if seconds.any():
                bars = axes.barh(range(shown), seconds, 0.7, left=start, color=colour, label=label)
                if plan.sets_radio if kind == "power" else plan.sets_cpu:
                    _caption(axes, bars, setting, kind, end)
                handles.append(bars)
        if shows_period:
            handles.append(axes.axvline(period, color="grey", ls=":", label="round's deadline"))
        axes.set_yticks(range(shown), [shorten(devices.ids[row]) for row in rows.tolist()])
        axes.grid(axis="y", visible=False)
        sample = f", {shown} of {len(devices):,} devices" if shown < len(devices) else ""
        axes.set(
            xlim=(0, 1.01 * end),
            ylim=(shown - 0.5, -0.5),
            xlabel="Time from the start of the round (s)",
            title=f"One round of {shorten(plan.policy)} (modelled){sample}",
        )
        legend_beside(axes, handles)


def _caption(axes: "Axes", bars: "BarContainer", setting: Floats, kind: str, end: float) -> None:
    captions = [
        format_quantity(float(f"{value:.3g}"), kind)
        if bar.get_width() > _CAPTION_WIDTH * end
        else ""
        for bar, value in zip(bars, setting, strict=True)
    ]
    axes.bar_label(bars, captions, label_type="center", color="white", fontsize=7)
