"""The Lagrange dual functions of P1 and P2, for one round.

The multipliers come in one vector: the price of time (the paper's ν or ζ), then each device's price
of training time (μ or ω), and under NOMA each device's price of a nat (λ).
"""

import math

import numpy as np
from scipy.optimize import brentq

from fedjoule._types import Floats, Indices
from fedjoule_plugins._solvers.device_cost import TrainingCost
from fedjoule_plugins._solvers.reference.convex_round import ConvexRound, Timing
from fedjoule_plugins._solvers.shannon import best_nats


class DualFunction:
    """Call it with the multipliers, for its value in joules and a supergradient."""

    def __init__(self, data: ConvexRound) -> None:
        self._data = data
        self._training = TrainingCost.of(data.scenario)
        self._count = len(data.nats)
        self._period_seconds = float(np.append(*data.shortest).sum()) + data.slack_seconds
        self.prices_nats = data.access == "noma" and not data.fixed_power

    def __call__(self, multipliers: Floats) -> tuple[float, Floats]:
        price, device_prices, nat_prices = self._split(multipliers)
        # The common training time has a price of at least zero, so it adds nothing.
        seconds = self._training.min_seconds
        if not self._data.fixed_cpu:
            wanted = np.cbrt(2 * self._training.cubic / (device_prices + 1e-200))
            seconds = np.maximum(np.minimum(wanted, self._period_seconds), seconds)
        value = (self._training.cubic / seconds**2 + device_prices * seconds).sum()

        charged_watts = price + self._data.idle_watts
        if self.prices_nats:
            upload_value, upload_seconds, sent = self._shared_upload(charged_watts, nat_prices)
            owed = self._data.nats - sent
        else:
            upload_value, slots = self._slots(charged_watts)
            upload_seconds, owed = float(slots.sum()), np.empty(0)
        value += upload_value + nat_prices @ owed - price * self._period_seconds
        slope = np.concatenate([[upload_seconds - self._period_seconds], seconds, owed])
        return float(value), slope

    def timings(self, multipliers: Floats) -> list[Timing]:
        """The times that these multipliers suggest. They may miss the deadline by a little."""
        price, _, nat_prices = self._split(multipliers)
        data = self._data
        charged_watts = price + data.idle_watts
        # Where all train equally long, their prices add up to that of the round.
        wanted = math.cbrt(2 * float(self._training.cubic.sum()) / (charged_watts + 1e-200))
        training = data.fit(Timing(wanted, data.shortest.upload_seconds)).training_seconds
        if self.prices_nats:
            # NOMA's subproblem is homogeneous, so it fixes the rates but not the time.
            sum_rate = math.log1p(self._best_snr(nat_prices)[1].sum())
            uploads = [self._period_seconds - training]
            if sum_rate > 0:
                uploads.append(data.nats.sum() / sum_rate)
            return [Timing(training, np.array([seconds])) for seconds in uploads]
        slots = self._slots(charged_watts)[1]
        return [Timing(training, slots), Timing(self._period_seconds - float(slots.sum()), slots)]

    def _split(self, multipliers: Floats) -> tuple[float, Floats, Floats]:
        return multipliers[0], multipliers[1 : self._count + 1], multipliers[self._count + 1 :]

    def _slots(self, price_watts: float) -> tuple[float, Floats]:
        """The least joules + price × seconds over uploads that deliver, and their lengths."""
        data = self._data
        seconds, snr = data.shortest.upload_seconds, data.max_snr
        if not data.fixed_power:
            worth = (price_watts + data.circuit_watts) / data.watts_per_snr
            rate = best_nats(worth)
            wanted = data.nats / np.maximum(rate, data.nats / self._period_seconds)
            seconds = np.maximum(wanted, seconds)
            snr = np.expm1(data.nats / seconds)
        joules = (snr * data.watts_per_snr + data.circuit_watts) * seconds
        return float(joules.sum() + price_watts * seconds.sum()), seconds

    def _shared_upload(self, price_watts: float, nat_prices: Floats) -> tuple[float, float, Floats]:
        """Joules + price × seconds, the seconds, and the nats sent, where sending is paid for."""
        data = self._data
        order, snr = self._best_snr(nat_prices)
        rate = np.empty(self._count)
        rate[order] = np.log1p(snr / (1 + np.append(0.0, snr[:-1].cumsum())))
        watts = price_watts + data.circuit_watts.sum() + data.watts_per_snr[order] @ snr
        # The paper leaves this time unbounded, and its dual function is then −∞.
        pays = nat_prices @ rate > watts
        seconds = self._period_seconds if pays else float(data.shortest.upload_seconds[0])
        return float(watts * seconds), seconds, rate * seconds

    def _best_snr(self, nat_prices: Floats) -> tuple[Indices, Floats]:
        """The rows, last decoded first, and their most profitable SNRs in that order."""
        order = np.argsort(-nat_prices)
        snr = _fill_levels(
            nat_prices[order].tolist(),
            self._data.watts_per_snr[order].tolist(),
            self._data.max_snr[order].tolist(),
        )
        return order, np.array(snr)


def _fill_levels(prices: list[float], costs: list[float], caps: list[float]) -> list[float]:
    """Maximise Σ (λⱼ − λⱼ₊₁)·ln(1 + q₁ + … + qⱼ) − Σ costⱼ·qⱼ, for 0 ≤ q ≤ caps and falling λ.

    By dynamic programming from the last device back: each tops the running sum up to a level of
    its own, as far as its cap lets it.
    """
    count = len(prices)
    weights = [price - after for price, after in zip(prices, [*prices[1:], 0.0], strict=True)]
    levels = [0.0] * count

    def profit(nats: float, first: int) -> float:
        total = math.expm1(nats)
        worth = weights[first] / (1 + total)
        for later in range(first + 1, count):
            total = min(max(levels[later], total), total + caps[later])
            worth += weights[later] / (1 + total)
        return worth - costs[first]

    for row in reversed(range(count)):
        most = math.log1p(sum(caps[: row + 1]))
        if profit(most, row) >= 0:
            levels[row] = math.expm1(most)
        elif profit(0.0, row) > 0:
            nats = brentq(profit, 0.0, most, args=(row,), xtol=1e-18, rtol=1e-14, disp=False)
            levels[row] = math.expm1(nats)
    snr: list[float] = []
    for level, cap in zip(levels, caps, strict=True):
        snr.append(min(max(level - sum(snr), 0.0), cap))
    return snr
