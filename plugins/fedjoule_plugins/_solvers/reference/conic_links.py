"""Shannon's bound as cones: time·(exp(rate/time) − 1) ≤ received, for each group of senders.

At a low rate nearly all of an exponential cone is its leading 1, and the rest drowns in the
solver's tolerance. Such a group gets the first terms of the power series instead. They never ask
for too much, so the solver's dual bound still holds.
"""

import math
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from fedjoule._types import Floats, Indices

# At this rate the first term left out is 4e-10 of the sum.
_SERIES_BELOW = 0.05
_SERIES_TERMS = 5


class Links(NamedTuple):
    """`time` is relative to a guess, at which the groups have this `rate` and `snr`.

    `time` and `received` are CVXPY vectors. Groups that send together share a `time` of length one.
    """

    time: Any
    rate: Floats
    snr: Floats
    received: Any

    def constraints(self, use_series: bool) -> list[Any]:
        is_weak = (self.rate < _SERIES_BELOW) & use_series
        parts = ((self._series, np.flatnonzero(is_weak)), (self._cones, np.flatnonzero(~is_weak)))
        return [state(rows) for state, rows in parts if len(rows)]

    def _series(self, rows: Indices) -> Any:
        rate, time = self.rate[rows], self.time[0] if self.time.size == 1 else self.time[rows]
        further_terms = sum(
            cp.multiply(rate**order / math.factorial(order + 1), cp.power(time, -order))
            for order in range(1, _SERIES_TERMS)
        )
        return 1 + further_terms <= cp.multiply(1 / rate, self.received[rows])

    def _cones(self, rows: Indices) -> Any:
        """Divided by 1 + SNR, so that each cone is near (0, 1, 1) however strong its group is."""
        time, snr = self.time[rows % self.time.size], self.snr[rows]
        return cp.ExpCone(
            self.rate[rows] - cp.multiply(np.log1p(snr), time),
            time,
            cp.multiply(1 / (1 + snr), time + self.received[rows]),
        )
