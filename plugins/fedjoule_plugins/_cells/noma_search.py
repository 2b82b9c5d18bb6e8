"""Split each cell's round between training and its common upload, with a proof of how well.

The upload's cost is convex in its time, and dear to work out. Training's is known exactly. So the
next trial is where a power law through the last two balances training, and the tangents at the
nearest trial on each side give the lower bound, and a step that finds a kink.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fedjoule._types import Bools, Floats, Indices
from fedjoule_plugins._cells.training import CellTraining, first_true

_MOST_TRIALS = 200
_ROUGH_TRIALS = 6
_NEWTON_STEPS = 3


class Uploads(NamedTuple):
    """Each cell's upload at some time. One more second saves `saving_watts` − `fixed_watts`."""

    seconds: Floats
    joules: Floats
    saving_watts: Floats
    fixed_watts: Floats

    @property
    def price_watts(self) -> Floats:
        return self.saving_watts - self.fixed_watts

    def tangent_joules(self, seconds: Floats) -> Floats:
        return self.joules - self.price_watts * (seconds - self.seconds)

    def with_those_of(self, other: "Uploads", cells: Bools) -> "Uploads":
        return Uploads._make(np.where(cells, *pair) for pair in zip(other, self, strict=True))


class Splits(NamedTuple):
    upload_seconds: Floats
    bound_joules: Floats
    price_watts: Floats


class Search:
    """For rounds of `round_seconds`, in which no upload is shorter than `shortest_seconds`."""

    def __init__(
        self, training: CellTraining, round_seconds: Floats, shortest_seconds: Floats
    ) -> None:
        self._training, self._shortest_seconds = training, shortest_seconds
        self._longest_seconds = np.maximum(round_seconds - training.min_seconds, shortest_seconds)
        self._round_seconds = np.maximum(round_seconds, shortest_seconds + training.min_seconds)

    def training_seconds(self, upload_seconds: Floats) -> Floats:
        return np.maximum(self._round_seconds - upload_seconds, self._training.min_seconds)

    def minimise(
        self,
        evaluate: Callable[[Floats, Bools], Uploads],
        splits: Splits,
        is_open: Bools,
        tolerance: Floats,
        is_rough: Bools,
    ) -> Splits:
        """Improve the open cells' `splits`, until each is within `tolerance` of its bound.

        A cell that `is_rough` stops after a few trials in any case.
        """
        training, seconds = self._training, self._clip(splits.upload_seconds)
        left = right = last = Uploads._make(np.full((4, len(seconds)), np.nan))
        best_seconds, least_joules = seconds, np.full(len(seconds), np.inf)
        last_gap = least_joules
        for trials in range(1, _MOST_TRIALS + 1):
            trial, trained = evaluate(seconds, is_open), self.training_seconds(seconds)
            joules = trial.joules + training.joules(trained)
            is_left = trial.price_watts > training.price_after(trained)
            left = left.with_those_of(trial, is_open & is_left)
            right = right.with_those_of(trial, is_open & ~is_left)
            is_best = is_open & (joules < least_joules)
            best_seconds = np.where(is_best, seconds, best_seconds)
            least_joules = np.where(is_best, joules, least_joules)
            corner_seconds, price, bound = self._lowest_corner(left, right, best_seconds)
            found = Splits(best_seconds, np.minimum(bound, least_joules), price)
            splits = Splits._make(np.where(is_open, *p) for p in zip(found, splits, strict=True))
            gap = least_joules - bound
            is_open = is_open & (gap > tolerance * least_joules)
            is_open &= ~is_rough | (trials < _ROUGH_TRIALS)
            if not is_open.any():
                break

            def is_inside(seconds: Floats, low: Uploads = left, high: Uploads = right) -> Bools:
                return ~(seconds <= low.seconds) & ~(seconds >= high.seconds) & (seconds > 0)

            target = self._balance(trial, last)
            target = np.where(is_inside(target) & (gap < last_gap / 2), target, corner_seconds)
            is_open = is_open & is_inside(target)
            seconds, last, last_gap = np.where(is_open, target, seconds), trial, gap
        return splits

    def _clip(self, seconds: Floats) -> Floats:
        return np.clip(seconds, self._shortest_seconds, self._longest_seconds)

    def _lowest_corner(
        self, left: Uploads, right: Uploads, near_seconds: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The best upload time if the tangents were the cost, its price, and the dual function."""
        training = self._training
        has_left, has_right = ~np.isnan(left.seconds), ~np.isnan(right.seconds)
        high, low = left.price_watts, right.price_watts
        crossing = left.seconds + (left.joules - right.tangent_joules(left.seconds)) / (high - low)
        corner = np.fmin(np.fmax(crossing, left.seconds), right.seconds)
        corner = np.where(has_left, corner, self._shortest_seconds)
        at_corner = np.where(has_right, training.price_after(self.training_seconds(corner)), high)
        price = np.maximum(np.fmin(np.fmax(at_corner, low), high), 0.0)
        trained = training.seconds_at(price)
        # A mix of the two tangents whose slope is the price lies under the cost everywhere.
        share = np.where(high > low, (price - low) / (high - low), 1.0)
        on_left, on_right = left.tangent_joules(near_seconds), right.tangent_joules(near_seconds)
        mixed = np.where(has_right, on_right + share * (on_left - on_right), on_left)
        from_end = right.tangent_joules(corner) + price * (corner - near_seconds)
        bound = np.where(has_left, mixed, from_end) + training.joules(trained)
        bound += price * (trained + near_seconds - self._round_seconds)
        seconds = np.where(has_right & (price == at_corner), corner, self._round_seconds - trained)
        return self._clip(seconds), price, bound

    def _balance(self, trial: Uploads, last: Uploads) -> Floats:
        """Where the upload's saving, as a power of its time, would meet the price of training."""
        training, whole = self._training, self._round_seconds
        power = np.log(last.saving_watts / trial.saving_watts) / np.log(
            trial.seconds / last.seconds
        )
        # The saving falls as the square of the time at low rates, and faster at high ones.
        radiated = trial.joules - trial.fixed_watts * trial.seconds
        usual = 2 + 0.8 * trial.saving_watts * trial.seconds / radiated
        power = np.where(power > 0, power, usual)

        def saving_watts(seconds: Floats) -> Floats:
            return trial.saving_watts * (trial.seconds / seconds) ** power

        def is_enough(knot: Indices, _: Bools) -> Bools:
            trained = training.knot_seconds[knot]
            cost_watts = trial.fixed_watts + training.price_on(knot, trained)
            seconds = whole - trained
            is_too_short: Bools = seconds <= self._shortest_seconds
            return is_too_short | (saving_watts(seconds) >= cost_watts)

        knot = first_true(training.first, training.end, is_enough)
        piece = np.maximum(knot - 1, training.first)
        low = self._clip(whole - training.seconds_of(knot))
        high = self._clip(whole - training.knot_seconds[piece])
        seconds = np.clip(trial.seconds, low, high)
        for _ in range(_NEWTON_STEPS):
            # In the logarithm of upload time over training time, this is nearly straight.
            trained = self.training_seconds(seconds)
            cubic_watts = 2 * training.cubic / (trained * trained * trained)
            cost_watts = trial.fixed_watts + training.linear_watts[piece] + cubic_watts
            slope = (power * trained + 3 * np.fmax(cubic_watts / cost_watts, 0) * seconds) / whole
            odds = seconds / trained * (saving_watts(seconds) / cost_watts) ** (1 / slope)
            seconds = np.clip(whole / (1 + 1 / odds), low, high)
        return seconds
