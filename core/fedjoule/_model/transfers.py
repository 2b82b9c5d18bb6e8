"""What a round moves over the link, and the time that coding it takes."""

from typing import NamedTuple

import numpy as np

from fedjoule._fleet.devices import Fleet
from fedjoule._model.columns import shared
from fedjoule._types import Compression, Floats

# A Raspberry Pi's core codes at about a fifth of a server's speed. This is assumed, not measured.
USUAL_CODING_RATE_BPS = 30e6 * 8


class Shares(NamedTuple):
    """Coded sizes over plain ones."""

    up: float
    # The least to which a budget can bring an update.
    least_up: float
    down: float
    # To a device that holds no earlier model.
    first_down: float


# What is expected until a run has shown otherwise, and what `simulate` takes to be true.
USUAL_SHARES: dict[Compression, Shares] = {
    "none": Shares(1.0, 1.0, 1.0, 1.0),
    "lossless": Shares(0.8, 0.8, 0.8, 0.8),
    "auto": Shares(1 / 40, 1 / 400, 1 / 20, 1 / 6),
}


class Transfers(NamedTuple):
    """What to expect of each device in a round.

    Attributes:
        update_bits: Its update as it is sent, without a budget.
        least_update_bits: The least to which a budget can bring that.
        download_bits: The model as it is sent.
        coding_seconds: The time to decode the model and to code the update.
    """

    update_bits: Floats
    least_update_bits: Floats
    download_bits: Floats
    coding_seconds: Floats


def usual_transfers(devices: Fleet, compression: Compression, coding_rate_bps: float) -> Transfers:
    """From the plain sizes alone. The model is taken to be as large as an update."""
    plain, shares = devices.update_bits, USUAL_SHARES[compression]
    if compression == "none":
        return Transfers(plain, plain, plain, shared(0.0, len(plain)))
    return Transfers(
        plain * shares.up, plain * shares.least_up, plain * shares.down, 2 * plain / coding_rate_bps
    )


def learnt_transfers(devices: Fleet, usual: Transfers) -> Transfers:
    """`usual`, but for what the fleet's own columns know."""
    seen = Transfers(
        devices.coded_update_bits,
        devices.least_update_bits,
        devices.download_bits,
        devices.coding_seconds,
    )
    up, least, down, coding = (
        np.where(np.isnan(known), prior, known) for known, prior in zip(seen, usual, strict=True)
    )
    # An update that no budget could shrink is at least as large without one.
    up = np.fmax(up, devices.least_update_bits)
    return Transfers(up, np.minimum(least, up), down, coding)
