"""Exact FDMA rounds in every cell at once: each has its own price of band."""

import math

import numpy as np
from scipy.optimize import brentq

from fedjoule import PolicyError, Scenario
from fedjoule._model import floor_upload_seconds, has_power_floor, sharing
from fedjoule._types import Floats
from fedjoule_plugins._cells.outcome import Outcome
from fedjoule_plugins._solvers.fdma_devices import Bidders, Bids

_BAND_TOLERANCE = 1e-10
_GAP = 1e-9
_MOST_STEPS = 200
_LARGEST_LOG_JOULES = 400


def shortest_round_seconds(scenario: Scenario, taken_seconds: Floats) -> float:
    """Where each cell loses `taken_seconds` of the round to transfers."""
    cells, bidders = sharing(scenario.devices).segments, Bidders(scenario)
    taken = cells.spread(taken_seconds)

    def most_band(seconds: float) -> float:
        return float(cells.sum(bidders.least_bands(seconds - taken)).max())

    compute, upload = scenario.min_compute_seconds, scenario.min_upload_seconds
    seconds = float((taken + compute + upload).max())
    # Bands in proportion to TDMA's slots would do, so twice its round is ample.
    ample = 2 * float((taken_seconds + cells.max(compute) + cells.sum(upload)).max())
    if most_band(seconds) > 1:
        seconds = brentq(lambda s: 1 - 1 / most_band(s), seconds, ample, xtol=1e-15 * seconds)
    nudge = math.ulp(seconds)
    while most_band(seconds) > 1:
        seconds, nudge = seconds + nudge, 2 * nudge
    return seconds


class FdmaCells:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._bidders = scenario, Bidders(scenario)
        self._cells = cells = sharing(scenario.devices).segments
        seconds = cells.max(scenario.min_compute_seconds + scenario.min_upload_seconds)
        self._log_band_joules = np.log(cells.sum(scenario.devices.max_power_watts) * seconds)

    def solve(self, seconds: Floats) -> Outcome:
        cells, scenario, links = self._cells, self._scenario, self._scenario.links
        bids = self._share_bands(cells.spread(seconds))
        used, upload_seconds = cells.sum(bids.band_share), bids.upload_seconds
        share = bids.band_share / cells.spread(np.maximum(used, 1.0))
        band_hertz = links.bandwidth_hertz * share
        if has_power_floor(scenario.devices):
            # The bands are those that are best without floors. Within them, the times are best.
            at_floor = floor_upload_seconds(scenario.devices, band_hertz, links.noise_watts * share)
            upload_seconds = np.minimum(upload_seconds, at_floor)
        trained = np.maximum(cells.spread(seconds) - upload_seconds, scenario.min_compute_seconds)
        decisions = {
            "compute_seconds": trained,
            "upload_seconds": upload_seconds,
            "bandwidth_hertz": band_hertz,
        }
        joules = float(bids.joules.sum())
        bound_joules = joules + float((np.exp(self._log_band_joules) * (used - 1)).sum())
        return Outcome(joules, bound_joules * (1 - _GAP), cells.sum(bids.price_watts), decisions)

    def _share_bands(self, round_seconds: Floats) -> Bids:
        """Find the price at which each band is just used up: secants in logarithms, bracketed."""
        cells, price = self._cells, self._log_band_joules
        low, high = np.full(cells.count, -np.inf), np.full(cells.count, np.inf)
        last_price = last_overuse = np.full(cells.count, np.nan)
        last_step = older_step = high
        for _ in range(_MOST_STEPS):
            bids = self._bidders.bids(round_seconds, cells.spread(np.exp(price)))
            overuse = np.log(cells.sum(bids.band_share))
            low, high = np.where(overuse > 0, price, low), np.where(overuse > 0, high, price)
            is_open = (np.abs(overuse) > _BAND_TOLERANCE) & (high - low > 1e-14 * (1 + abs(price)))
            if not is_open.any():
                self._log_band_joules = price
                return bids
            with np.errstate(all="ignore"):
                step = overuse * (price - last_price) / (last_overuse - overuse)
                middle = (low + high) / 2
            # Demand mostly falls as about the cube root of the price.
            stride = np.where(np.isinf(last_step), 3 * abs(overuse), 4 * last_step)
            outwards = np.where(step * overuse > 0, np.minimum(abs(step), stride), stride)
            is_sound = (low < price + step) & (price + step < high) & (abs(step) < older_step / 2)
            target = np.where(is_sound, price + step, middle)
            target = np.where(np.isinf(high - low), price + np.copysign(outwards, overuse), target)
            last_price, last_overuse = price, overuse
            older_step, last_step = last_step, abs(target - price)
            price = np.where(is_open, target, price).clip(-_LARGEST_LOG_JOULES, _LARGEST_LOG_JOULES)
        raise PolicyError("no price shares out a cell's band")
