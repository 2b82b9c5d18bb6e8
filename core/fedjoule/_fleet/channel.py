"""The radio channel that the devices share."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Channel:
    """The shared uplink: `bandwidth_hertz`, and `noise_watts` over all of it.

    The gain at a distance d is `reference_gain` * d ** -`path_loss_exponent`.
    """

    bandwidth_hertz: float
    noise_watts: float
    reference_gain: float | None = None
    path_loss_exponent: float | None = None
