"""Exact FDMA plans, from the one price of band at which the devices together take all of it.

Where idle power is charged, ending the round early can pay, and its length is searched as well.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from fedjoule import Plan, PolicyError, Scenario
from fedjoule._model import (
    floor_upload_seconds,
    has_power_floor,
    require_feasible,
    shortest_tdma_run_seconds,
)
from fedjoule_plugins._solvers.device_cost import charged_idle_watts
from fedjoule_plugins._solvers.fdma_devices import Bidders, Split

_BAND_TOLERANCE = 1e-10
_GAP = 1e-9


class _Round(NamedTuple):
    """The best round of one length. No round costs less than the line of its bound and slope."""

    seconds: float
    split: Split
    joules: float
    bound_joules: float
    slope_watts: float

    def line_at(self, seconds: float) -> float:
        return self.bound_joules + self.slope_watts * (seconds - self.seconds)


def shortest_run_seconds(scenario: Scenario) -> float:
    return scenario.rounds * _shortest_round_seconds(scenario, Bidders(scenario))


def solve(scenario: Scenario) -> Plan:
    bidders = Bidders(scenario)
    shortest_seconds = _shortest_round_seconds(scenario, bidders)
    require_feasible(scenario, scenario.rounds * shortest_seconds)
    search = _Search(scenario, bidders, shortest_seconds)
    best = search.best_round()
    seconds, share = best.split.upload_seconds, best.split.band_share
    channel = scenario.channel
    band_hertz = channel.bandwidth_hertz * share / max(share.sum(), 1.0)
    if has_power_floor(scenario.devices):
        # The bands are those that would be best without floors. Within them, the times are best.
        noise_watts = channel.noise_watts * band_hertz / channel.bandwidth_hertz
        at_floor = floor_upload_seconds(scenario.devices, band_hertz, noise_watts)
        seconds = np.minimum(seconds, at_floor)
    return Plan.build(
        scenario,
        "fdma",
        compute_seconds=np.maximum(best.seconds - seconds, scenario.min_compute_seconds),
        upload_seconds=seconds,
        bandwidth_hertz=band_hertz,
        lower_bound_joules=scenario.rounds * search.bound_joules() * (1 - _GAP),
        time_price_watts=max(-search.longest.slope_watts, 0.0),
    )


def _shortest_round_seconds(scenario: Scenario, bidders: Bidders) -> float:
    seconds = float((scenario.min_compute_seconds + scenario.min_upload_seconds).max())
    # Bands in proportion to TDMA's slots would do, so twice its round is ample.
    ample = 2 * shortest_tdma_run_seconds(scenario) / scenario.rounds
    if bidders.least_band(seconds) > 1:
        seconds = brentq(
            lambda length: 1 - 1 / bidders.least_band(length), seconds, ample, xtol=1e-15 * seconds
        )
    nudge = math.ulp(seconds)
    while bidders.least_band(seconds) > 1:
        seconds, nudge = seconds + nudge, 2 * nudge
    return seconds


class _Search:
    """The cost of a round is convex in its length, so two tangents bracket the best one."""

    def __init__(self, scenario: Scenario, bidders: Bidders, shortest_seconds: float) -> None:
        self._bidders, self._shortest_seconds = bidders, shortest_seconds
        self._idle_watts = charged_idle_watts(scenario)
        self._log_band_joules = math.log(scenario.devices.max_power_watts.sum() * shortest_seconds)
        self._rounds: list[_Round] = []
        self.longest = self._add_round(max(scenario.period_seconds, shortest_seconds))

    def best_round(self) -> _Round:
        @cache
        def imbalance(log_slack: float) -> float:
            tried = self.longest
            if log_slack < most:
                tried = self._add_round(self._shortest_seconds + math.exp(log_slack))
            if self._is_settled():
                return 0.0
            return tried.slope_watts / (tried.split.price_watts + self._idle_watts)

        slack_seconds = self.longest.seconds - self._shortest_seconds
        if self.longest.slope_watts > 0 and not self._is_settled():
            most, least = math.log(slack_seconds), math.log(1e-11 * self._shortest_seconds)
            if least < most and imbalance(least) < 0:
                brentq(imbalance, least, most, xtol=1e-12, disp=False)
        return min(self._rounds, key=lambda tried: tried.joules)

    def bound_joules(self) -> float:
        falling = [tried for tried in self._rounds if tried.slope_watts <= 0]
        rising = [tried for tried in self._rounds if tried.slope_watts > 0]
        if not rising:
            return self.longest.bound_joules
        right = min(rising, key=lambda tried: tried.seconds)
        if not falling:
            return right.line_at(self._shortest_seconds)
        left = max(falling, key=lambda tried: tried.seconds)
        lead = left.line_at(right.seconds) - right.bound_joules
        return right.line_at(right.seconds + lead / (right.slope_watts - left.slope_watts))

    def _is_settled(self) -> bool:
        return self.bound_joules() >= (1 - _GAP) * min(tried.joules for tried in self._rounds)

    def _add_round(self, seconds: float) -> _Round:
        band_joules, split = self._share_band(seconds)
        joules = split.joules + self._idle_watts * seconds
        bound_joules = joules + band_joules * (float(split.band_share.sum()) - 1)
        slope_watts = self._idle_watts - split.price_watts
        self._rounds.append(_Round(seconds, split, joules, bound_joules, slope_watts))
        return self._rounds[-1]

    def _share_band(self, seconds: float) -> tuple[float, Split]:
        """The price of the whole band at which it is just used up, and the choices then."""
        splits: dict[float, Split] = {}

        def overuse(log_joules: float) -> float:
            if log_joules not in splits:
                splits[log_joules] = self._bidders.split(seconds, math.exp(log_joules))
            log_share = math.log(splits[log_joules].band_share.sum())
            return log_share if abs(log_share) > _BAND_TOLERANCE else 0.0

        near = far = self._log_band_joules
        # Demand mostly falls as about the cube root of the price.
        step = math.copysign(max(4 * abs(overuse(near)), 0.01), overuse(near))
        while overuse(far) * step > 0:
            near, far, step = far, far + step, 2 * step
            if abs(far) > 400:
                raise PolicyError("no price shares out the band")
        if overuse(far):
            far = brentq(overuse, near, far, xtol=1e-14, disp=False)
        self._log_band_joules = far
        return math.exp(far), splits[far]
