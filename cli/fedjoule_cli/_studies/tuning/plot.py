"""Two panels: what each N learns, and what the target costs with it."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fedjoule_cli._plots import COLOURS, figure
from fedjoule_cli._studies.tuning.search import Choice, Search

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_GREY = COLOURS[-1]
_PARTS = (
    ("joules", "forecast", "#000000", "-"),
    ("compute_joules", "of it, compute", COLOURS[2], "--"),
    ("upload_joules", "of it, upload", COLOURS[0], ":"),
)
_STAR: dict[str, Any] = {"marker": "*", "ms": 12, "color": COLOURS[1], "ls": "", "zorder": 5}


def draw_trade_off(path: Path, search: Search, choice: Choice | None) -> None:
    best = choice or search.nearest_miss()
    with figure(path, 3.9) as whole:
        canvas = whole.figure
        whole.remove()
        learning, energy = canvas.subplots(1, 2, gridspec_kw={"wspace": 0.06})
        _draw_learning(learning, search, best)
        if choice:
            _draw_energy(energy, search, choice)
        else:
            _draw_reach(energy, search, best)
        for axes, columns in ((learning, 3), (energy, 2)):
            place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2), "columnspacing": 1}
            axes.legend(ncols=columns, handlelength=1.8, **place)


def _draw_learning(axes: "Axes", search: Search, best: Choice | None) -> None:
    from matplotlib import colormaps

    target, trials = search.goal.accuracy, sorted(search.trials.items())
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(trials)))
    for (steps, trial), colour in zip(trials, colours, strict=True):
        if points := sorted(trial.accuracies.items()):
            line = {"color": colour, "marker": "o", "ms": 3, "markevery": [-1], "lw": 1}
            axes.plot(*zip(*points, strict=True), label=f"N = {steps}", **line)
    axes.axhline(target, color=_GREY, ls=":", label="target")
    if best:
        axes.plot(best.rounds, best.accuracy, **_STAR)
    # The first rounds would squeeze all that matters into a sliver at the top.
    seen = [value for _, trial in trials for value in trial.accuracies.values()]
    ends = [value for _, trial in trials if (value := trial.best_accuracy) is not None]
    low, high = min(float(np.quantile(seen, 0.1)), *ends), max(*seen, target)
    if high > low:
        axes.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
    axes.set(xlabel="Rounds, M", ylabel="Accuracy", title="Learning", xscale="log")
    _label_plainly(axes.xaxis)


def _draw_energy(axes: "Axes", search: Search, choice: Choice) -> None:
    costs, needed, forecast = search.costs, search.rounds_needed(), search.forecast()
    least_joules = costs.joules(choice.rounds, choice.local_steps)

    def likely_rounds(steps: int) -> int:
        trained = search.trials[steps].rounds_trained if steps in search.trials else 0
        return needed.get(steps) or max(forecast.likeliest_rounds(steps), trained + 1)

    likely = [costs.of(likely_rounds(steps), steps) for steps in search.candidates]
    for part, label, colour, style in _PARTS:
        heights = [getattr(cost, part) if cost else math.nan for cost in likely]
        axes.plot(search.candidates, heights, style, color=colour, lw=1, label=label)
    reached = {steps: costs.joules(rounds, steps) for steps, rounds in needed.items()}
    axes.plot([*reached], [*reached.values()], "o", color="#000000", label="reached")
    floors = {
        steps: cost.joules
        for steps, trial in search.trials.items()
        if steps not in needed
        and not trial.failure
        and (cost := costs.of(trial.rounds_trained + 1, steps))
    }
    if floors:
        axes.plot([*floors], [*floors.values()], "^", color=_GREY, mfc="white", label="at least")
    label = f"M = {choice.rounds}, N = {choice.local_steps}"
    axes.plot(choice.local_steps, least_joules, label=label, **_STAR)
    highest_joules = max(*reached.values(), *floors.values(), 1.5 * least_joules)
    axes.set_ylim(0, 1.15 * min(highest_joules, 4 * least_joules) or None)
    kind = "Total energy" if costs.scenario(1, 1).objective == "total" else "Energy above idle"
    axes.set(ylabel=f"{kind}, modelled (J)", title="The cost of the target")
    _label_steps(axes)


def _draw_reach(axes: "Axes", search: Search, best: Choice | None) -> None:
    found = {
        steps: accuracy
        for steps, trial in sorted(search.trials.items())
        if (accuracy := trial.best_accuracy) is not None
    }
    axes.plot([*found], [*found.values()], "o-", color=COLOURS[0], label="best accuracy")
    axes.axhline(search.goal.accuracy, color=_GREY, ls=":", label="target")
    if best:
        label = f"M = {best.rounds}, N = {best.local_steps}"
        axes.plot(best.local_steps, best.accuracy, label=label, **_STAR)
    axes.set(ylabel="Accuracy", title="The target is out of reach")
    _label_steps(axes)


def _label_steps(axes: "Axes") -> None:
    axes.set(xlabel="Local steps, N", xscale="log")
    _label_plainly(axes.xaxis)


def _label_plainly(axis: "Axis") -> None:
    """Whole numbers on a logarithmic axis. The default labels are mathtext, which is off."""
    low, high = axis.get_view_interval()
    digits = (1, 2, 5) if high < 300 * low else (1,)
    ticks = [digit * 10**power for power in range(7) for digit in digits]
    axis.set_ticks([tick for tick in ticks if low <= tick <= high] or [round(high)])
    axis.set_major_formatter("{x:,.0f}")
    axis.set_ticks([], minor=True)
