"""What a link carries, and what sending costs.

A link reaches `link_efficiency` of Shannon's rate, and never more than `max_rate_bps`. A wired link
always runs at that rate, and radiates nothing.
"""

import math

import numpy as np

from fedjoule._fleet.channel import Channel
from fedjoule._fleet.devices import Device, Fleet
from fedjoule._fleet.links import Links
from fedjoule._model.columns import is_all
from fedjoule._types import Bools, Floats

LN2 = math.log(2)


def link_rate_bps(
    sender: Fleet | Device,
    power_watts: Floats | float,
    bandwidth_hertz: Floats | float,
    noise_watts: Floats | float,
) -> Floats:
    """The rate of a sender alone in a band; `noise_watts` is the noise in that band."""
    if (is_wired := _wired(sender)) is not None:
        # NaN passes quietly through a band and a noise of zero.
        power_watts = np.where(is_wired, np.nan, power_watts)
    nats = np.log1p(power_watts * sender.gain / noise_watts)
    rate: Floats = np.minimum(
        sender.link_efficiency * bandwidth_hertz / LN2 * nats, sender.max_rate_bps
    )
    return rate if is_wired is None else np.where(is_wired, sender.max_rate_bps, rate)


def _wired(sender: Fleet | Device) -> Bools | bool | None:
    """Which senders are wired, or None if none is."""
    if isinstance(sender, Device):
        return sender.link == "wired" or None
    return None if sender._names_no_cell or not sender.is_wired.any() else sender.is_wired


def power_for_rate_watts(
    sender: Fleet | Device,
    rate_bps: Floats | float,
    bandwidth_hertz: Floats | float,
    noise_watts: Floats | float,
) -> Floats:
    """The inverse of `link_rate_bps`, with no regard to the sender's limits."""
    if (is_wired := _wired(sender)) is not None:
        bandwidth_hertz = np.where(is_wired, np.nan, bandwidth_hertz)
    nats = rate_bps * LN2 / (sender.link_efficiency * bandwidth_hertz)
    power: Floats = np.expm1(nats) * noise_watts / sender.gain
    return power if is_wired is None else np.where(is_wired, 0.0, power)


def has_power_floor(fleet: Fleet) -> bool:
    return not is_all(fleet.min_power_watts, 0.0)


def floor_upload_seconds(
    fleet: Fleet, bandwidth_hertz: Floats | float, noise_watts: Floats | float
) -> Floats:
    """How long each upload takes alone in a band at the least power. Infinite with no floor.

    A longer one saves nothing, since its power can fall no further.
    """
    rate_bps = link_rate_bps(fleet, fleet.min_power_watts, bandwidth_hertz, noise_watts)
    with np.errstate(divide="ignore", over="ignore"):
        return fleet.update_bits / rate_bps


def sending_watts(sender: Fleet | Device, power_watts: Floats | float) -> Floats:
    """What a sender draws above idle while it radiates `power_watts`."""
    return np.asarray(power_watts / sender.amplifier_efficiency + sender.circuit_power_watts)


def receiving_watts(receiver: Fleet | Device, channel: Channel | Links) -> Floats:
    """What a device draws above idle while the model arrives."""
    return np.asarray(channel.receive_share * receiver.circuit_power_watts)
