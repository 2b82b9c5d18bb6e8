"""The one style of all our figures. Matplotlib is an extra, imported only when one is drawn."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fedjoule import InputError
from fedjoule._notices import print_warning

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*", "<")

_SUFFIXES = (".png", ".pdf", ".svg")
_MISSING_GLYPH = "Glyph "
_STYLE: dict[Any, Any] = {
    # Ids and names come from users, and a dollar sign in one is only that.
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#E6E6E6",
    "legend.frameon": False,
    "legend.fontsize": 8,
    "legend.handlelength": 3,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "savefig.dpi": 200,
    # Publishers refuse the default Type 3 fonts.
    "pdf.fonttype": 42,
}


def require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise InputError(
            "Figures need matplotlib, which is not installed. "
            "Install the plot extra: pip install 'fedjoule[plot]'"
        )


def require_drawable(path: Path) -> None:
    """Call it before the work whose result is to be drawn."""
    require_matplotlib()
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: a figure's name must end in one of {', '.join(_SUFFIXES)}")
    if path.is_dir():
        raise InputError(f"{path} is a directory; name a file")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no directory {path.parent}; create it first")


@contextmanager
def figure(path: Path, height_inches: float = 3.6) -> Iterator["Axes"]:
    """Axes to draw on, saved to `path` at the end. It needs no display."""
    require_drawable(path)
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context(["default", _STYLE]), warnings.catch_warnings(record=True) as raised:
        warnings.filterwarnings("always", _MISSING_GLYPH)
        canvas = Figure(figsize=(7, height_inches), layout="constrained")
        yield canvas.subplots()
        canvas.savefig(path)
    messages = [str(warning.message) for warning in raised]
    lacking = "its font lacks some characters of the names, which are drawn as boxes"
    for text in {lacking if text.startswith(_MISSING_GLYPH) else text for text in messages}:
        print_warning(f"{path}: {text}")


def legend_beside(axes: "Axes", handles: list[Any]) -> None:
    labels = [shorten(handle.get_label()) for handle in handles]
    axes.legend(handles, labels, loc="upper left", bbox_to_anchor=(1.01, 1))


def shorten(name: str, limit: int = 32) -> str:
    """A long name would squeeze the axes out of the figure."""
    return name if len(name) <= limit else f"{name[: limit // 2]}…{name[1 - limit // 2 :]}"
