"""How each device splits a round, and how much band it takes, when the band has a price.

A device with the share b of the band that sends n nats a hertz in t seconds does so at the rate
x = n/(b·t), on a power in proportion to b·(eˣ − 1). With u its SNR at full power over the whole
band, no band is wide enough for t ≤ n/u. The unknown is the stretch, ln(t·u/n − 1), which keeps its
digits where a weak link is close to that limit.
"""

from typing import NamedTuple

import numpy as np

from fedjoule import Scenario
from fedjoule._types import Floats
from fedjoule_plugins._solvers.device_cost import TrainingCost, UploadCost
from fedjoule_plugins._solvers.shannon import best_nats

_MAX_STEPS = 100
_TOLERANCE = 1e-11
_SERIES_BELOW = 1e-4


class Split(NamedTuple):
    """Each device's choice. The joules are above idle; the price is that of the round's length."""

    upload_seconds: Floats
    band_share: Floats
    joules: float
    price_watts: float


class Bids(NamedTuple):
    """The same, with each device's own joules and price."""

    upload_seconds: Floats
    band_share: Floats
    joules: Floats
    price_watts: Floats


class _Link(NamedTuple):
    """The best band for an upload time, what a second more saves, and that saving's derivative."""

    seconds: Floats
    rate: Floats
    band_share: Floats
    saving_watts: Floats
    saving_slope: Floats


class Bidders:
    """The devices of a scenario. Each search starts where the last one ended."""

    def __init__(self, scenario: Scenario) -> None:
        self._training = TrainingCost.of(scenario)
        self._upload = upload = UploadCost.of(scenario)
        self._limit_seconds = upload.nats / upload.max_snr
        # Twice the band is out of reach, so this bound never decides a plan.
        on_double_band = upload.nats / (2 * np.log1p(upload.max_snr / 2))
        at_top_rate = scenario.devices.update_bits / scenario.devices.max_rate_bps
        self._min_seconds = np.maximum(on_double_band, at_top_rate)
        self._last_stretch = self._stretch(upload.min_seconds * len(upload.nats))

    def least_band(self, round_seconds: float) -> float:
        """The share of the band that the fleet needs when it runs flat out."""
        return float(self.least_bands(round_seconds).sum())

    def least_bands(self, round_seconds: Floats | float) -> Floats:
        stretch = self._stretch(round_seconds - self._training.min_seconds)
        return self._upload.max_snr / np.expm1(_full_power_rate(stretch))

    def split(self, round_seconds: float, band_joules: float) -> Split:
        seconds, share, joules, price_watts = self.bids(round_seconds, band_joules)
        return Split(seconds, share, float(joules.sum()), float(price_watts.sum()))

    def bids(self, round_seconds: Floats | float, band_joules: Floats | float) -> Bids:
        """Minimise each device's joules + `band_joules` × its share of the band."""
        training, upload = self._training, self._upload
        # Each piece of the training cost is searched apart, and a convex cost uses them in turn.
        longest = round_seconds - training.piece_start_seconds
        high = self._stretch(longest)
        low = np.concatenate([high[1:], self._stretch(self._min_seconds)[None]])
        self._last_stretch = self._balance(round_seconds, band_joules, low, high)
        link = _link(upload, low[-1] + (self._last_stretch - low).sum(axis=0), band_joules)

        trained = np.maximum(round_seconds - link.seconds, training.min_seconds)
        watts = upload.watts_per_snr * link.band_share * np.expm1(link.rate) + upload.circuit_watts
        joules = training.joules(trained) + watts * link.seconds
        # The offset keeps rounding from landing just before a corner of the training cost.
        price_watts = np.maximum(
            training.saving_watts(trained + 1e-13 * round_seconds),
            link.saving_watts - upload.circuit_watts,
        )
        return Bids(link.seconds, link.band_share, joules, price_watts)

    def _balance(
        self, round_seconds: Floats | float, band_joules: Floats | float, low: Floats, high: Floats
    ) -> Floats:
        """Where a second is worth the same to upload and training: Newton's method, bracketed.

        A few pieces take many times the steps of the rest, so those that have settled drop out.
        """
        training, shape = self._training, low.shape
        found: Floats = np.clip(self._last_stretch, low, high).ravel()
        flat_watts = (self._upload.circuit_watts + training.piece_saving_watts + 1e-200).ravel()
        open_ = np.flatnonzero(high > low)
        unknown = np.full(len(open_), np.inf)
        state = np.stack([low.take(open_), high.take(open_), -unknown, unknown, unknown, unknown])
        for _ in range(_MAX_STEPS):
            if not len(open_):
                break
            low, high, below, above, last_step, older_step = state
            stretch, rows = found[open_], open_ % shape[1]
            seconds, price = (
                v[rows] if isinstance(v, np.ndarray) else v for v in (round_seconds, band_joules)
            )
            link = _link(UploadCost._make(c[rows] for c in self._upload), stretch, price)
            trained = np.maximum(seconds - link.seconds, training.min_seconds[rows])
            cubic_watts = 2 * training.cubic[rows] / (trained * trained * trained)
            cost_watts = flat_watts[open_] + cubic_watts
            surplus = np.log(link.saving_watts) - np.log(cost_watts)
            slope = link.saving_slope / link.saving_watts - 3 * cubic_watts / trained / cost_watts
            step = -surplus / (slope * self._limit_seconds[rows] * np.exp(stretch))
            below = np.where(surplus > 0, stretch, below)
            above = np.where(surplus > 0, above, stretch)
            left, right = np.maximum(below, low), np.minimum(above, high)
            target = np.clip(stretch + step, low, high)
            sound = (below < target) & (target < above)
            sound &= (np.abs(step) < older_step / 2) | np.isinf(above - below)
            target = np.where(sound, target, (left + right) / 2)
            going = (np.abs(surplus) >= _TOLERANCE) & (right - left >= 1e-14 * (1 + np.abs(left)))
            open_ = open_[going]
            found[open_] = target[going]
            state = np.stack([low, high, below, above, np.abs(target - stretch), last_step])
            state = state[:, going]
        return found.reshape(shape)

    def _stretch(self, seconds: Floats) -> Floats:
        excess: Floats = np.maximum(seconds, self._min_seconds) / self._limit_seconds - 1
        return np.log(np.maximum(excess, 1e-17))


def _link(upload: UploadCost, stretch: Floats, band_joules: Floats | float) -> _Link:
    seconds = upload.nats / upload.max_snr * (1 + np.exp(stretch))
    rate = best_nats(band_joules / (upload.watts_per_snr * seconds))
    top = _full_power_rate(stretch)
    capped, rate = top < rate, np.minimum(rate, top)
    share = upload.nats / (rate * seconds)
    rise = -np.expm1(-rate)
    series = rate * rate * (1 / 2 - rate * (1 / 6 - rate / 24))
    excess = np.where(rate < _SERIES_BELOW, series, rate - rise)
    # Below the cap, time and band trade one for one. At it, a second frees more band than that,
    # but is spent at full power.
    band_watts = band_joules * share / seconds
    free_elasticity = excess / (rate * rate) - 2
    leverage = rate / excess
    freed_watts = band_watts * leverage
    capped_elasticity = rise / excess * (1 - rise * leverage) - leverage - 1
    full_watts = upload.watts_per_snr * upload.max_snr
    saving = np.maximum(np.where(capped, freed_watts - full_watts, 0.0), band_watts)
    slope = np.where(capped, freed_watts * capped_elasticity, band_watts * free_elasticity)
    return _Link(seconds, rate, share, saving, slope / seconds)


def _full_power_rate(stretch: Floats) -> Floats:
    """The root x of (eˣ − 1)/x = 1 + exp(stretch)."""
    log_ratio = np.log1p(np.exp(stretch))
    small = np.minimum(log_ratio, _SERIES_BELOW)
    wanted = np.maximum(log_ratio, _SERIES_BELOW)
    rate = wanted + np.log1p(wanted)
    for _ in range(4):
        rise = -np.expm1(-rate)
        rate -= (rate + np.log(rise / rate) - wanted) / (1 / rise - 1 / rate)
    return np.where(log_ratio < _SERIES_BELOW, small * (2 - small * (1 / 3 - small / 9)), rate)
