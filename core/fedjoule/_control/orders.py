"""What the controller tells a device, and what the device asks for in return."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fedjoule._fleet.devices import Device
from fedjoule._fleet.setting import NO_KNOBS, Knobs, Setting
from fedjoule._types import Access, Compression

# A setting at this share of its limit is at the limit: general solvers stop just short.
AT_LIMIT = 1 - 1e-6
# A few batches are mostly noise, which scaling must not blow up.
_MOST_SCALE = 3.0


class ComputeStep(NamedTuple):
    frequency_hertz: float
    seconds: float
    knobs: Knobs = NO_KNOBS

    @classmethod
    def at(cls, setting: Setting, seconds: float) -> "ComputeStep":
        return cls(setting.frequency_hertz, seconds, setting[1:])

    @property
    def setting(self) -> Setting:
        return Setting(self.frequency_hertz, *self.knobs)


@dataclass(frozen=True, kw_only=True)
class Assignment:
    """One device's part of a round's plan. Times count from the arrival of the model."""

    # The device as it was planned for, with the estimated gain and link. `samples` is nominal.
    device: Device
    access: Access
    # An int where it is whole. With 0 the device sits the round out, and is sent nothing.
    local_steps: float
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
    # Merged into the config of the app's message.
    config: Mapping[str, Any] = field(default_factory=dict)
    # An app that uses `batches` stops after training for this long, with what it has done.
    stop_seconds: float | None = None
    # A coded update is cut to the size that can be sent by this time.
    upload_due_seconds: float | None = None
    # See `update_scale`.
    reference_steps: float = 1.0
    work_correction: float = 0.0
    compression: Compression = "none"
    # The most that the coded update should take.
    budget_bits: float | None = None
    # The rate is None where downloads are not planned. Their start is on the round's clock.
    download_rate_bps: float | None = None
    download_start_seconds: float = 0.0
    download_seconds: float = 0.0
    # Above idle.
    receive_watts: float = 0.0
    # How long a device that is learning its table may train, to try a setting. None forbids that.
    trial_seconds: float | None = None
    # The scenario has a table for this device, so it need not learn one.
    has_listed_table: bool = False

    def update_scale(self, steps_done: float) -> float:
        return update_scale(self.reference_steps, self.work_correction, steps_done)


def update_scale(reference_steps: float, work_correction: float, steps_done: float) -> float:
    """The factor for the difference between a device's update and the model.

    It keeps the data of devices that do more from taking over. Even work gives exactly 1.
    """
    return float(min((reference_steps / steps_done) ** work_correction, _MOST_SCALE))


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
