"""One round of a plan: who trains and who uploads, when."""

from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from fedjoule import Plan
from fedjoule._model import cell_label
from fedjoule._types import Floats
from fedjoule._units import Kind, format_quantity
from fedjoule_cli._plots import COLOURS, figure, shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.container import BarContainer
    from matplotlib.figure import Figure

_MOST_DEVICES = 40
_LONGEST_ID = 20


def draw_timeline(path: Path, plan: Plan) -> None:
    """A large fleet is shown by devices spread evenly over the order of upload, by cell."""
    devices = plan.scenario.devices
    order = np.lexsort((plan.upload_start_seconds, devices.cell_number, devices.is_wired))
    shown = min(len(devices), _MOST_DEVICES)
    rows = order[np.linspace(0, len(devices) - 1, shown).round().astype(int)]
    period = plan.scenario.period_seconds
    # A deadline far beyond the round would shrink every bar to a sliver.
    shows_period = period <= 5 * plan.round_seconds
    end = max(period, plan.round_seconds) if shows_period else plan.round_seconds
    first, second = plan.compute_seconds[rows].T
    hertz = plan.frequency_hertz[rows].T
    with figure(path, height_inches=1.4 + 0.28 * max(shown, 3)) as axes:
        steps: list[tuple[str, Floats, Floats, Floats, Kind, str]] = [
            ("train", np.zeros(shown), first, hertz[0], "frequency", COLOURS[0]),
            ("train, second frequency", first, second, hertz[1], "frequency", COLOURS[2]),
            (
                "upload",
                plan.upload_start_seconds[rows],
                plan.upload_seconds[rows],
                np.where(devices.is_wired, np.nan, plan.power_watts)[rows],
                "power",
                COLOURS[1],
            ),
        ]
        handles: list[Any] = []
        captioned = []
        for label, start, seconds, setting, kind, colour in steps:
            if seconds.any():
                bars = axes.barh(range(shown), seconds, 0.7, left=start, color=colour, label=label)
                if plan.sets_radio if kind == "power" else plan.sets_cpu:
                    captioned.append((bars, setting, kind))
                handles.append(bars)
        if shows_period:
            handles.append(axes.axvline(period, color="grey", ls=":", label="round's deadline"))
        names = [shorten(devices.ids[row], _LONGEST_ID) for row in rows.tolist()]
        axes.set_yticks(range(shown), names)
        if not plan.scenario.is_one_cell:
            _mark_cells(axes, [cell_label(devices.cell_of(row)) for row in rows.tolist()])
        axes.grid(axis="y", visible=False)
        sample = f", {shown} of {len(devices):,} devices" if shown < len(devices) else ""
        axes.set(
            xlim=(0, 1.01 * end),
            ylim=(shown - 0.5, -0.5),
            xlabel="Time from the start of the round (s)",
            title=f"One round of {shorten(plan.policy)} (modelled){sample}",
        )
        canvas = cast("Figure", axes.figure)
        canvas.legend(handles=handles, loc="outside lower center", ncols=len(handles))
        # The bars' widths on the page are known only after a layout.
        canvas.draw_without_rendering()
        for bars, setting, kind in captioned:
            _caption(axes, bars, setting, kind)


def _mark_cells(axes: "Axes", cells: list[str]) -> None:
    """Rule a line between cells, and name each on the right."""
    firsts = [at for at, cell in enumerate(cells) if not at or cell != cells[at - 1]]
    for first in firsts[1:]:
        axes.axhline(first - 0.5, color="grey", lw=0.6)
    middles = [(first + end - 1) / 2 for first, end in pairwise([*firsts, len(cells)])]
    side = axes.secondary_yaxis("right")
    side.set_ticks(middles, [shorten(cells[first], _LONGEST_ID) for first in firsts])
    side.tick_params(length=0)
    side.spines["right"].set_visible(False)


def _caption(axes: "Axes", bars: "BarContainer", setting: Floats, kind: Kind) -> None:
    """Write each setting in its bar, where it fits."""
    texts = ["" if np.isnan(v) else format_quantity(float(v), kind, digits=3) for v in setting]
    captions = axes.bar_label(bars, texts, label_type="center", color="white", fontsize=7)
    for bar, caption in zip(bars, captions, strict=True):
        caption.set_in_layout(False)
        caption.set_visible(1.1 * caption.get_window_extent().width < bar.get_window_extent().width)
