"""Line plots of records, such as those of `fedjoule.sweep`."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fedjoule_cli._plots import COLOURS, MARKERS, figure, legend_beside

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKS_PER_CURVE = 6
# Its multiples stay as far apart as can be, however many there are.
_GOLDEN_RATIO = 0.618


class Axis(NamedTuple):
    """A field of the records, its label, and the size of the label's unit in the field's."""

    field: str
    label: str
    unit: float = 1.0


def draw_curves(
    path: Path,
    records: Iterable[Mapping[str, Any]],
    x: Axis,
    y: Axis,
    *,
    series: str,
    title: str,
    marked_x: tuple[float, str] | None = None,
    marked_y: tuple[float, str] | None = None,
) -> None:
    """One curve for each value of `series`, with a gap wherever `y` is None.

    Series whose names differ only in "noma" and "tdma" share a colour, and NOMA is dashed.
    """
    curves: dict[str, list[tuple[float, float]]] = {}
    for record in records:
        height = math.nan if record[y.field] is None else record[y.field] / y.unit
        curves.setdefault(record[series], []).append((record[x.field] / x.unit, height))
    heights = [height for curve in curves.values() for _, height in curve if height > 0]
    families: dict[str, int] = {}
    with figure(path) as axes:
        handles: list[Any] = []
        for name, points in curves.items():
            if all(math.isnan(height) for _, height in points):
                continue
            family = families.setdefault(name.lower().replace("noma", "tdma"), len(families))
            colour, is_noma = COLOURS[family % len(COLOURS)], "noma" in name.lower()
            handles += axes.plot(
                *zip(*sorted(points), strict=True),
                label=name,
                color=colour,
                linestyle="--" if is_noma else "-",
                marker=MARKERS[family % len(MARKERS)],
                markerfacecolor="white" if is_noma else colour,
                markevery=_marked_points(sorted(points), turn=len(handles)),
            )
        if marked_x is not None:
            position, label = marked_x
            handles.append(axes.axvline(position / x.unit, color="grey", ls=":", label=label))
        if marked_y is not None:
            position, label = marked_y
            handles.append(axes.axhline(position / y.unit, color="grey", ls=":", label=label))
        if heights and max(heights) > 20 * min(heights):
            _use_log_scale(axes, max(heights) / min(heights))
        axes.set(xlabel=x.label, ylabel=y.label, title=title)
        legend_beside(axes, handles)


def _marked_points(points: list[tuple[float, float]], turn: int) -> list[int]:
    """The ends, and a few points between. Curves take turns, so that one cannot hide another."""
    x, y = np.array(points).T
    present = np.flatnonzero(~np.isnan(y))
    phase = turn * _GOLDEN_RATIO % 1
    wanted = x[0] + (x[-1] - x[0]) * (np.arange(_MARKS_PER_CURVE) + phase) / _MARKS_PER_CURVE
    nearest = present[np.abs(x[present] - wanted[:, None]).argmin(axis=1)]
    return sorted({int(present[0]), *nearest.tolist(), int(present[-1])})


def _use_log_scale(axes: "Axes", span: float) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if span < 1000 else (1,)))
    # The default labels are mathtext, which is off.
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
