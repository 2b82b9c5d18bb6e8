"""The radio channel that the devices share."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Channel:
    """The shared uplink: `bandwidth_hertz`, and `noise_watts` over all of it.

    The gain at a distance d is `reference_gain` * d ** -`path_loss_exponent`.

    The model goes out at `download_rate_bps`, to one device after another; infinity leaves
    downloads out of the plan. A device then draws `receive_share` of its circuit power.
    """

    bandwidth_hertz: float
    noise_watts: float
    reference_gain: float | None = None
    path_loss_exponent: float | None = None
    download_rate_bps: float = math.inf
    receive_share: float = 0.5

    @property
    def plans_downloads(self) -> bool:
        """Whether downloads take a planned time."""
        return self.download_rate_bps < math.inf
