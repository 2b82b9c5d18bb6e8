"""Notice that readings have left a table for good, and not by noise or for one stall."""

import math

# In logarithms. Departures up to the first are noise, and beyond it they add up to the second.
_ALLOWANCE = 0.05
_THRESHOLD = 0.2
# One round adds no more than this, so it takes at least three.
_MOST_IN_A_ROUND = 0.09


class Drift:
    """A two-sided CUSUM test (Page, 1954) on the ratios of readings to a table's values."""

    def __init__(self) -> None:
        # For a rise and for a fall: the sum, and the departures since it was last zero.
        self._sums = {1: 0.0, -1: 0.0}
        self._runs: dict[int, list[float]] = {1: [], -1: []}

    def see(self, ratio: float) -> float | None:
        """The factor by which the table is off, once that is sure."""
        departure = math.log(ratio)
        for sign, run in self._runs.items():
            step = min(sign * departure - _ALLOWANCE, _MOST_IN_A_ROUND)
            self._sums[sign] = max(self._sums[sign] + step, 0.0)
            run[:] = [*run, departure] if self._sums[sign] else []
            if self._sums[sign] > _THRESHOLD:
                return math.exp(sorted(run)[len(run) // 2])
        return None
