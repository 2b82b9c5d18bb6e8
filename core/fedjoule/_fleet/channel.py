"""The radio channel that the devices share."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Channel:
    """The shared uplink. The last two fields turn a distance into a gain."""

    bandwidth_hertz: float
    noise_watts: float
    reference_gain: float | None = None
    path_loss_exponent: float | None = None
