"""How long a round's plan keeps each cell busy, as it is or with its uploads sped up."""

import math
from functools import cached_property

import numpy as np

from fedjoule._plans.fastest import flat_out
from fedjoule._plans.plan import Plan
from fedjoule._types import Floats, Indices


class CellDemand:
    """Nothing is worked out until another run is in the cell."""

    def __init__(self, plan: Plan, rows: Indices) -> None:
        self._plan, self._rows = plan, rows
        self._airtimes: dict[float, float] = {}

    @property
    def round_seconds(self) -> float:
        return self._plan.round_seconds

    def airtime_seconds(self, haste: float = 1.0) -> float:
        """Its downloads, and the time in which at least one device sends."""
        if haste not in self._airtimes:
            plan, rows = self._plan, self._rows
            seconds = plan.upload_seconds[rows]
            if haste > 1 and plan.sets_radio:
                seconds = np.maximum(seconds / haste, np.minimum(self._least_seconds, seconds))
            sending_seconds = _covered_seconds(plan.upload_start_seconds[rows], seconds)
            self._airtimes[haste] = self._download_seconds + sending_seconds
        return self._airtimes[haste]

    def haste_to_fit(self, seconds: float) -> float:
        """Downloads cannot be sped up, so the uploads get what those leave."""
        sending_seconds = self.airtime_seconds() - self._download_seconds
        seconds -= self._download_seconds
        return max(sending_seconds / seconds, 1.0) if seconds > 0 else math.inf

    @cached_property
    def _download_seconds(self) -> float:
        return float(self._plan.download_seconds[self._rows].sum())

    @cached_property
    def _least_seconds(self) -> Floats:
        return flat_out(self._plan).upload_seconds[self._rows]


def _covered_seconds(starts: Floats, seconds: Floats) -> float:
    order = np.argsort(starts)
    starts, ends = starts[order], np.maximum.accumulate((starts + seconds)[order])
    return float((ends - np.maximum(starts, np.r_[starts[0], ends[:-1]])).sum())
