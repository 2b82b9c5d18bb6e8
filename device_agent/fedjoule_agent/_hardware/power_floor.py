"""The least transmit power at which the link is safe."""

import logging
import math
import time
from collections.abc import Callable
from typing import NamedTuple

from fedjoule_agent.drivers import Radio
from fedjoule_agent.drivers._decibels import to_dbm, to_watts
from fedjoule_agent.drivers._fixed import FixedGain

_log = logging.getLogger(__name__)

# After a lost lease the floor lies 6 dB above the lowest power that was in use, for an hour.
_BACK_OFF = 10**0.6
_BACK_OFF_SECONDS = 3600.0
# For a radio that does not know its own top power.
_USUAL_WATTS = 0.1
# Cards that ignore their setting show a constant, such as 3 or 12 dBm. Few real powers are so low.
_SUSPECT_TRIAL_WATTS = to_watts(10.5)


def is_suspect(radio: Radio) -> bool:
    """Whether a radio that has not been tried yet looks like one that ignores its setting."""
    return radio.trial_watts is not None and radio.trial_watts < _SUSPECT_TRIAL_WATTS


class LinkLimits(NamedTuple):
    """What a plan should allow for. An infinite floor holds the device at its highest power."""

    min_power_watts: float
    expected_rate_bps: float | None


class PowerFloor:
    """The highest of three: the user's, what the receiver needs at this gain, and a back-off."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.stated_watts = 0.0
        self.gain: float | None = None
        self._clock = clock
        self._lowest_used_watts = math.inf
        self._backed_off_watts, self._backed_off_until = 0.0, -math.inf

    def watts(self, radio: Radio) -> float:
        """At most the radio's top power, and infinite if the power has to be left as it is."""
        return min(self._needed_watts(radio), radio.max_power_watts or math.inf)

    def limits(self, radio: Radio) -> LinkLimits:
        if isinstance(radio, FixedGain):
            return LinkLimits(self.stated_watts, None)
        rate_bps = None
        if self.gain is not None:
            rate_bps = radio.expected_rate_bps(self.gain * (radio.max_power_watts or _USUAL_WATTS))
        return LinkLimits(self.watts(radio) if radio.controllable else math.inf, rate_bps)

    def allows_trial(self, radio: Radio, watts: float) -> bool:
        """Not below the floor, unless the power that the card shows cannot be believed."""
        return self.gain is not None and (is_suspect(radio) or watts >= self._needed_watts(radio))

    def note_used(self, radio: Radio, watts: float | None) -> None:
        if watts is not None and watts < (radio.max_power_watts or math.inf) * (1 - 1e-6):
            self._lowest_used_watts = min(self._lowest_used_watts, watts)

    def forget_use(self) -> None:
        self._lowest_used_watts = math.inf

    def back_off(self, radio: Radio) -> None:
        used_watts = self._lowest_used_watts
        if used_watts == math.inf or radio.needed_signal_watts is None:
            return
        self.forget_use()
        self._backed_off_watts = _BACK_OFF * used_watts
        self._backed_off_until = self._clock() + _BACK_OFF_SECONDS
        _log.warning(
            "The link was lost after slots at a transmit power of %.0f dBm. For an hour, the power "
            "stays at %.0f dBm or more. If that helps, raise margin under [radio].",
            to_dbm(used_watts),
            to_dbm(min(self._backed_off_watts, radio.max_power_watts or math.inf)),
        )

    def _needed_watts(self, radio: Radio) -> float:
        watts = self.stated_watts
        if self._clock() < self._backed_off_until:
            watts = max(watts, self._backed_off_watts)
        if radio.needed_signal_watts is None:
            return watts
        return max(watts, radio.needed_signal_watts / self.gain) if self.gain else math.inf
