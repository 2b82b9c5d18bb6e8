"""Split a round between uploading and training, in few evaluations, with a proof of how well.

The energy is convex in the upload time, and may have kinks. Its tangents on either side of the
optimum meet below it, which gives both the lower bound and a step that finds a kink quickly.
Where it is smooth, ln(cost/saving) is nearly linear in ln(upload/training), so secants are taken
in those terms.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

_MAX_TRIALS = 200
# The slope of that nearly linear function, for a first step: prices go as t⁻² and t⁻³.
_USUAL_SLOPE = 2.5
# Tries at closing in from one side, before the end of the range is tried.
_ONE_SIDED_TRIALS = 5
_SKETCH_GAP = 1e-6
_GOLDEN = (3 - math.sqrt(5)) / 2
_GOLDEN_TOLERANCE = 1e-10


class Trial(NamedTuple):
    """A round's joules at an upload time, and what one more second of upload saves and costs."""

    seconds: float
    joules: float
    saving_watts: float
    cost_watts: float

    @property
    def slope_watts(self) -> float:
        return self.cost_watts - self.saving_watts

    @property
    def imbalance(self) -> float:
        if self.cost_watts > 0 and self.saving_watts > 0:
            return math.log(self.cost_watts / self.saving_watts)
        return math.copysign(math.inf, self.slope_watts)

    def tangent_joules(self, seconds: float) -> float:
        return self.joules + self.slope_watts * (seconds - self.seconds)


class Span(NamedTuple):
    """The upload times allowed, within a round of `period_seconds`."""

    shortest_seconds: float
    longest_seconds: float
    period_seconds: float

    def clip(self, seconds: float) -> float:
        return min(max(seconds, self.shortest_seconds), self.longest_seconds)

    def log_odds(self, seconds: float) -> float:
        return math.log(seconds / max(self.period_seconds - seconds, math.ulp(seconds)))

    def seconds_at(self, log_odds: float) -> float:
        return self.clip(self.period_seconds / (1 + math.exp(min(-log_odds, 700))))


class Optimum(NamedTuple):
    trial: Trial
    lower_bound_joules: float


def golden_section(joules: Callable[[float], float], span: Span) -> float:
    """The best upload time, for a cost whose slope is not known. It searches the logarithm."""
    low, high = span.shortest_seconds, span.longest_seconds
    best: float = low * (high / low) ** _GOLDEN
    least = joules(best)
    while high > low * (1 + _GOLDEN_TOLERANCE):
        far = high if high / best > best / low else low
        trial = best * (far / best) ** _GOLDEN
        if (cost := joules(trial)) < least:
            best, trial, least = trial, best, cost
        low, high = (trial, high) if trial < best else (low, trial)
    return best


def minimise(
    evaluate: Callable[[float], Trial],
    span: Span,
    seconds: float,
    tolerance: float,
    first_slope: float = _USUAL_SLOPE,
) -> Optimum:
    """Search from `seconds` until the bound is within `tolerance` of the best trial, relatively."""
    trials: list[Trial] = []
    left = right = None
    for _ in range(_MAX_TRIALS):
        trial = evaluate(seconds)
        trials.append(trial)
        left, right = (trial, right) if trial.slope_watts < 0 else (left, trial)
        best = min((end for end in (left, right) if end), key=lambda end: end.joules)
        corner_seconds, bound = _lowest_corner(left, right, span)
        if best.joules - bound <= tolerance * best.joules:
            break

        seconds = _secant_seconds(trials, span, first_slope)
        if 2 * abs(trial.slope_watts * (seconds - trial.seconds)) < tolerance * best.joules:
            # So near that a trial just across the optimum closes the gap.
            seconds = span.clip(2 * seconds - trial.seconds)
        low, high = left.seconds if left else 0.0, right.seconds if right else math.inf
        if not (low < seconds < high and _secants_help(trials, bool(left and right))):
            seconds = _stride_seconds(trials, corner_seconds) if left and right else corner_seconds
        if not low < seconds < high:
            break
    return Optimum(best, min(bound, best.joules))


def minimise_from_sketch(
    evaluate: Callable[[float], Trial],
    sketch: Callable[[float], Trial],
    span: Span,
    seconds: float,
    tolerance: float,
) -> Optimum:
    """As `minimise`, with the start and the first step taken from a cheap likeness."""
    start = minimise(sketch, span, seconds, _SKETCH_GAP).trial
    slope = _slope(start, sketch(span.clip(start.seconds * 1.01)), span)
    usable = 0 < slope < math.inf
    return minimise(evaluate, span, start.seconds, tolerance, slope if usable else _USUAL_SLOPE)


def _stride_seconds(trials: list[Trial], corner_seconds: float) -> float:
    """Secants that stall close to the optimum cross it in a few strides; the corner may be far."""
    before, last = trials[-2].seconds, trials[-1].seconds
    seconds = last + 4 * (last - before)
    falls_short = min(last, corner_seconds) < seconds < max(last, corner_seconds)
    return seconds if falls_short else corner_seconds


def _lowest_corner(left: Trial | None, right: Trial | None, span: Span) -> tuple[float, float]:
    """Where the higher of the tangents is lowest, and its height there."""
    if left and right:
        above = left.joules - right.tangent_joules(left.seconds)
        seconds = left.seconds + above / (right.slope_watts - left.slope_watts)
        seconds = min(max(seconds, left.seconds), right.seconds)
        # The flatter tangent is the less upset by rounding.
        flatter = left if -left.slope_watts < right.slope_watts else right
        return seconds, flatter.tangent_joules(seconds)
    only = left or right
    assert only
    seconds = span.longest_seconds if left else span.shortest_seconds
    return seconds, only.tangent_joules(seconds)


def _secant_seconds(trials: list[Trial], span: Span, first_slope: float) -> float:
    """Where saving and cost should balance, or NaN if the last trials do not tell."""
    last = trials[-1]
    if math.isinf(last.imbalance):
        return math.nan
    position, slope = span.log_odds(last.seconds), first_slope
    if len(trials) > 1 and math.isfinite(trials[-2].imbalance):
        slope = _slope(trials[-2], last, span)
    return span.seconds_at(position - last.imbalance / slope) if slope > 0 else math.nan


def _slope(first: Trial, second: Trial, span: Span) -> float:
    run = span.log_odds(second.seconds) - span.log_odds(first.seconds)
    return (second.imbalance - first.imbalance) / run if run else 0.0


def _secants_help(trials: list[Trial], bracketed: bool) -> bool:
    """At a kink the imbalance stops falling."""
    if not bracketed:
        return len(trials) <= _ONE_SIDED_TRIALS
    earlier = min(abs(trial.imbalance) for trial in trials[:-1])
    return len(trials) == 2 or abs(trials[-1].imbalance) < earlier / 2
