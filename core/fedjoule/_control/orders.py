"""What the controller tells a device, and what the device asks for in return."""

from dataclasses import dataclass
from typing import NamedTuple

from fedjoule._fleet.devices import Device
from fedjoule._types import Access

# A setting at this share of its limit is at the limit: general solvers stop just short.
AT_LIMIT = 1 - 1e-6


class ComputeStep(NamedTuple):
    frequency_hertz: float
    seconds: float


@dataclass(frozen=True, kw_only=True)
class Assignment:
    """One device's part of a round's plan. Times count from the arrival of the model."""

    # The device as it was planned for, with the estimated gain and link. `samples` is nominal.
    device: Device
    access: Access
    local_steps: int
    # The plan allows for this multiple of the nominal work, `local_steps * device.samples`.
    slowdown: float
    compute: tuple[ComputeStep, ...]
    power_watts: float
    rate_bps: float
    bandwidth_hertz: float
    # The noise within `bandwidth_hertz`.
    noise_watts: float
    upload_start_seconds: float
    sets_cpu: bool
    sets_radio: bool
    # False holds the device to the plan, whatever it sees.
    adapts: bool
    # What one more second of this round costs the fleet. None where the policy does not say, or
    # holds every radio at full power.
    time_price_watts: float | None
    # The most that this device should pay to end its training one second sooner. None where the
    # policy does not say, or holds every CPU at its top speed.
    compute_price_watts: float | None


class UploadRequest(NamedTuple):
    """How a device that has finished training would like to send its update."""

    update_bits: float
    gain: float
    power_watts: float
    rate_bps: float


class Grant(NamedTuple):
    """Leave to upload. `start_seconds` is on the round's clock."""

    device_id: str
    start_seconds: float
    power_watts: float
    rate_bps: float
