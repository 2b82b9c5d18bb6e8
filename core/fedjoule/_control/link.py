"""Learn a link's efficiency and top rate from uploads that fell short of their grants."""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

# An upload is short only if it overran by more than scheduling noise can explain.
_NOISE_SECONDS = 0.015
_NOISE_SHARE = 0.03
# A paced upload cannot show that the link could do more, so each one that keeps up raises the
# estimates by this much more than the last did.
_PROBE_STEP = 0.01
_LEAST_EFFICIENCY = 1e-3
_CLEARLY = 0.03
# An upload on a wire may last less than a busy host takes to notice it. That delay is no rate.
_HOST_DELAY_SECONDS = 0.1
_WIRE_UPLOADS_KEPT = 3


class _Shortfall(NamedTuple):
    rate_bps: float
    # The efficiency that would explain it.
    efficiency: float


@dataclass(slots=True)
class LinkEstimate:
    """`efficiency` multiplies the one in the device's specs, and `top_bps` caps its rate."""

    efficiency: float = 1.0
    top_bps: float = math.inf
    _kept_up: int = 0
    _last_short: _Shortfall | None = None
    _efficiency_that_kept_up: float = 1.0

    def observe(self, bits: float, granted_bps: float, seconds: float) -> None:
        """Take in one upload. A single slow one changes nothing; two in a row do."""
        if seconds <= bits / granted_bps * (1 + _NOISE_SHARE) + _NOISE_SECONDS:
            self._recover(granted_bps)
            return
        rate_bps = bits / seconds
        short = _Shortfall(rate_bps, self.efficiency * rate_bps / granted_bps)
        last, self._last_short, self._kept_up = self._last_short, short, 0
        if last is None:
            return
        # A top rate holds the rate steady as grants vary; an efficiency holds the share steady.
        rate_change = abs(math.log(short.rate_bps / last.rate_bps))
        share_change = abs(math.log(short.efficiency / last.efficiency))
        if self._reaches_top(granted_bps) or rate_change + _CLEARLY < share_change / 2:
            self.top_bps = max(short.rate_bps, last.rate_bps)
            self.efficiency = self._efficiency_that_kept_up
        else:
            milder = max(short.efficiency, last.efficiency, _LEAST_EFFICIENCY)
            self.efficiency = min(milder, self.efficiency)

    def _recover(self, granted_bps: float) -> None:
        self._last_short = None
        self._kept_up += 1
        self._efficiency_that_kept_up = self.efficiency
        growth = 1 + _PROBE_STEP * (self._kept_up - 1)
        self.efficiency = min(self.efficiency * growth, 1.0)
        if self._reaches_top(granted_bps):
            self.top_bps *= growth

    def _reaches_top(self, granted_bps: float) -> bool:
        return granted_bps >= self.top_bps * (1 - _CLEARLY)


class WireEstimate:
    """Nothing paces an upload on a wire, so each shows what the wire carries. The best counts."""

    efficiency = 1.0

    def __init__(self) -> None:
        self._rates_bps = deque([math.inf], maxlen=_WIRE_UPLOADS_KEPT)

    @property
    def top_bps(self) -> float:
        return max(self._rates_bps)

    def observe(self, bits: float, granted_bps: float, seconds: float) -> None:
        self._rates_bps.append(bits / seconds if seconds > _HOST_DELAY_SECONDS else math.inf)
