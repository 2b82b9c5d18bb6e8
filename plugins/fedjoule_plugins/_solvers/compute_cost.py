"""A fleet's training energy in one round, as a function of the time that all devices share.

The function is convex and never rises. Cubic devices add A/t². Measured devices add a piecewise
linear part, with a knot wherever one of them runs at a single point of its table.
"""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from fedjoule import Scenario
from fedjoule._model import has_tables, largest, lower_hull
from fedjoule._types import Bools, Floats


class ComputeCost:
    """Joules above idle against seconds of training. A price is minus the slope, in watts.

    Piece i runs from `knot_seconds[i]` to the next knot, and the last piece for ever. On it the
    price is `linear_watts[i]` + 2·`cubic_joule_seconds2`/t³. The first knot is `min_seconds`.
    """

    def __init__(self, scenario: Scenario) -> None:
        devices = scenario.devices
        self.min_seconds = largest(scenario.min_compute_seconds)
        cubic = cubic_joule_seconds2(scenario)
        if has_tables(devices):
            cubic = cubic[~devices.is_measured]
            pieces = _linear_pieces(scenario, self.min_seconds)
        else:
            pieces = np.array([self.min_seconds]), np.zeros(1), np.zeros(1)
        self.cubic_joule_seconds2 = float(cubic.sum())
        self.knot_seconds, self.linear_watts, self._knot_joules = pieces

    def joules(self, seconds: float) -> float:
        piece = self._piece(seconds)
        saved = self.linear_watts[piece] * (seconds - self.knot_seconds[piece])
        linear_joules = float(self._knot_joules[piece] - saved)
        return linear_joules + self.cubic_joule_seconds2 / seconds / seconds

    def price_on(self, piece: int, seconds: float) -> float:
        """The price by the formula of one piece, which holds up to both of its ends."""
        cubic_watts = 2 * self.cubic_joule_seconds2 / seconds / seconds / seconds
        return float(self.linear_watts[piece]) + cubic_watts

    def price_after(self, seconds: float) -> float:
        """The joules a second that more time saves."""
        return self.price_on(self._piece(seconds), seconds)

    def price_before(self, seconds: float) -> float:
        """The joules a second that less time costs; infinite at `min_seconds`."""
        piece = int(self.knot_seconds.searchsorted(seconds, side="left")) - 1
        return self.price_on(piece, seconds) if piece >= 0 else math.inf

    def seconds_at(self, price_watts: float) -> float:
        """The shortest time that minimises joules + price × time; infinite if none does."""
        knots = self.knot_seconds
        # The first knot beyond which more time is not worth its price.
        knot = bisect_left(
            range(len(knots)), True, key=lambda i: self.price_on(i, float(knots[i])) <= price_watts
        )
        if knot == 0:
            return self.min_seconds
        end_seconds = float(knots[knot]) if knot < len(knots) else math.inf
        cubic_watts = price_watts - float(self.linear_watts[knot - 1])
        if cubic_watts <= 0:
            return end_seconds
        seconds = math.cbrt(2 * self.cubic_joule_seconds2 / cubic_watts)
        return min(max(seconds, float(knots[knot - 1])), end_seconds)

    def _piece(self, seconds: float) -> int:
        return max(int(self.knot_seconds.searchsorted(seconds, side="right")) - 1, 0)


def cubic_joule_seconds2(scenario: Scenario) -> Floats:
    """Each cubic device's joules, times the square of the seconds that it trains for."""
    devices = scenario.devices
    cycles = scenario.work_samples * (devices.flops_per_sample / devices.flops_per_cycle)
    return devices.capacitance * cycles * cycles * cycles


class Edges(NamedTuple):
    """The edges of each measured device's hull, and its joules at its slowest point."""

    exists: Bools
    end_seconds: Floats
    rise_watts: Floats
    least_joules: Floats


def table_edges(scenario: Scenario) -> Edges:
    hull = lower_hull(scenario.devices)
    work = scenario.work_samples[scenario.devices.is_measured, None]
    speed, watts = hull.speed[:, 1:], hull.power_watts[:, 1:]
    seconds = work / speed
    joules = watts * seconds
    # A device's price between neighbours on its hull. Beyond its slowest point it only idles.
    gap = seconds[:, :-1] - seconds[:, 1:]
    is_edge = gap > 0
    price = np.divide(np.diff(joules, axis=1), gap, out=np.zeros_like(gap), where=is_edge)
    # Going from long times to short, the price rises by this much at an edge's slower end.
    rise = np.maximum(np.diff(price, axis=1, prepend=0.0), 0.0)
    return Edges(is_edge, seconds[:, :-1], rise, joules[:, 0])


def _linear_pieces(scenario: Scenario, min_seconds: float) -> tuple[Floats, Floats, Floats]:
    """The measured devices' knots, the price after each, and the joules at each."""
    is_edge, end_seconds, rise, least_joules = table_edges(scenario)
    in_reach = is_edge & (end_seconds > min_seconds)
    knots, knot_of = np.unique(np.append(end_seconds[in_reach], min_seconds), return_inverse=True)
    rises = np.bincount(knot_of[:-1], rise[in_reach], minlength=len(knots))
    prices = _suffix_sums(rises[1:].astype(np.float64, copy=False))
    return knots, prices, least_joules.sum() + _suffix_sums(prices[:-1] * np.diff(knots))


def _suffix_sums(values: Floats) -> Floats:
    """Each value plus all that follow it, and then a zero."""
    return np.append(values[::-1].cumsum()[::-1], 0.0)
