"""Say which trial would do the most for the plans that a device may later be given.

The best plan for a deadline mixes the settings that cost the least, once time has a price in watts.
Tables are drawn from what the surrogate still doubts, and the cheapest setting of each is a rival.
A trial promises much if its reading would tell the rivals apart, even if it is no rival itself. As
a plan may use only settings that were tried, a trial also gains by being cheaper than all of those.
"""

import numpy as np

from fedjoule._types import Bools, Floats, Indices
from fedjoule_agent._learning.surrogate import Surrogate

# As multiples of the shortest time. The slack doubles from each to the next.
_DEADLINES = 1 + 0.14 * 2.0 ** np.arange(5)
# A device that stays on anyway may prefer slower settings. This is how much one such plan counts.
_ABOVE_IDLE_DEADLINE, _ABOVE_IDLE_WEIGHT = 2.5, 0.5
# The prices of time to choose from, as multiples of the power at the fastest setting.
_PRICES = np.append(0, np.geomspace(0.07, 4, 13))
# Costs are shares of a plan's energy. A setting this much dearer than the best is no rival.
_HOPELESS = 0.18
# Of more than this many, a sample will do, as most have near twins.
_MOST_RIVALS = 1000
# The trial is chosen among the rivals, and the next cheapest settings where those are too few.
_LEAST_CHOICES = 6
# A trial's promise falls by an e-fold for each such share, as the law holds best near its readings.
_FADING = 0.04
# What a saving on the settings that were tried counts, beside a fall in the doubt among rivals.
_SAVING_WEIGHT = 0.15
# The draws are narrower than the doubt, since the law is linear only near its fit.
_DRAWS, _DRAW_SPREAD = 64, 0.7
_LEAST_DOUBT = 1e-3


def most_promising(
    surrogate: Surrogate, tried: Indices, is_open: Bools, allowed: Bools, idle_watts: float
) -> int:
    """The row to try among those `allowed`. Plans may use any row that `is_open`."""
    seconds, watts = np.exp(surrogate.lawful_logs)
    prices, plan_joules, weights = _plans(seconds[is_open], watts[is_open], idle_watts)
    # The derivatives of each plan's cost of each setting, by its logarithms of time and of power.
    slopes = np.array([watts + prices, watts + 0 * prices]) * (seconds / plan_joules)
    excess = np.where(is_open, slopes[0], np.inf)
    excess -= excess.min(axis=1, keepdims=True)
    least_excess = excess.min(axis=0)

    # The same readings always lead to the same trial.
    random = np.random.default_rng(len(tried))
    cheapest = excess.argmin(axis=1)
    near = random.permutation(np.flatnonzero(least_excess < _HOPELESS))[:_MOST_RIVALS]
    near = np.union1d(near, cheapest)
    normals = _DRAW_SPREAD * random.standard_normal((surrogate.parameter_count, _DRAWS))
    drawn = slopes[:, :, near].T @ surrogate.errors(near, normals).transpose(1, 0, 2)
    drawn += excess.T[near, :, None]
    rivals = near[drawn.argmin(axis=0)]
    rows = np.union1d(rivals, cheapest)
    if (missing := _LEAST_CHOICES - allowed[rows].sum()) > 0:
        others = np.setdiff1d(np.flatnonzero(allowed), rows)
        rows = np.union1d(rows, others[least_excess[others].argsort()[:missing]])

    # How each rival's cost may differ from that of the others, by plan and draw.
    errors = surrogate.errors(rows)
    rival_slopes = np.take_along_axis(slopes, rivals[None], axis=2)
    doubts = np.einsum("kpd,kpdn->pdn", rival_slopes, errors[:, np.searchsorted(rows, rivals)])
    doubts -= doubts.mean(axis=1, keepdims=True)
    # A standard deviation falls by the fall in its variance, over twice itself.
    worth = weights / _DRAWS / (2 * np.linalg.norm(doubts, axis=2) + _LEAST_DOUBT)
    resolved = _resolved(doubts.reshape(worth.size, -1), errors, surrogate.noise(rows))
    promise = worth.ravel() @ resolved * np.exp(-least_excess[rows] / _FADING)
    savings = np.clip(excess[:, tried].min(axis=1, keepdims=True) - excess[:, rows], 0, 1)
    promise += _SAVING_WEIGHT * (weights * savings).sum(axis=0)
    return int(rows[np.where(allowed[rows], promise, -np.inf).argmax()])


def _plans(seconds: Floats, watts: Floats, idle_watts: float) -> tuple[Floats, Floats, Floats]:
    """Columns of each plan's price of time in watts, its joules a sample, and its weight.

    The price is the one that maximises the plan's Lagrange dual. It is below zero only where the
    device would otherwise draw its idle power.
    """
    prices = np.append(np.linspace(-idle_watts, 0, 4, False), _PRICES * watts[seconds.argmin()])
    deadlines = np.append(_DEADLINES, _ABOVE_IDLE_DEADLINE)[:, None] * seconds.min()
    duals = ((watts + prices[:, None]) * seconds).min(axis=1) - prices * deadlines
    duals[:-1, prices < 0] = -np.inf
    weights = np.append(np.ones(len(_DEADLINES)), _ABOVE_IDLE_WEIGHT)
    return prices[duals.argmax(axis=1), None], duals.max(axis=1)[:, None], weights[:, None]


def _resolved(doubts: Floats, errors: Floats, noise: Floats) -> Floats:
    """The fall in the variance of each doubt that a reading of each setting would bring."""
    with_time, with_power = doubts @ errors.transpose(0, 2, 1)
    time, power = (errors**2).sum(axis=2) + noise
    both = (errors[0] * errors[1]).sum(axis=1)
    fall = power * with_time**2 + time * with_power**2 - 2 * both * with_time * with_power
    resolved: Floats = fall / (time * power - both**2)
    return resolved
