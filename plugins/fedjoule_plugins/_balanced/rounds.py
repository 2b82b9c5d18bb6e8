"""A round flat out, as a function of each device's steps and bits. It is quick to evaluate."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fedjoule import Scenario
from fedjoule._model import (
    Sharing,
    fastest_frequency_hertz,
    power_at,
    receiving_watts,
    sending_watts,
    sharing,
    top_speed,
)
from fedjoule._types import Bools, Compression, Floats, Indices

# Rounding must not cost a device a whole step.
_NEARLY = 1e-9
# For a loader without a length.
_USUAL_BATCHES = 10


@dataclass(frozen=True)
class RoundModel:
    """Columns follow the scenario's devices. A device with no steps takes no time."""

    step_seconds: Floats
    # The parts into which a step can be cut: 1, unless the app uses `fedjoule.batches`.
    batches: Floats
    # Each device's share of the fleet's samples.
    weight: Floats
    download_seconds: Floats
    coding_seconds: Floats
    upload_seconds: Floats
    seconds_per_bit: Floats
    # With an update of the least size.
    least_upload_seconds: Floats
    training_watts: Floats
    link_joules: Floats
    idle_watts: float
    # The slowest first, since they have the most use for the time.
    download_order: Indices
    # None if all devices share one link.
    groups: Sharing | None

    @classmethod
    def of(cls, scenario: Scenario, compression: Compression) -> Self:
        devices, transfers = scenario.devices, scenario.transfers(compression)
        step_seconds = devices.samples / top_speed(devices)
        seconds_per_bit = scenario.min_upload_seconds / devices.update_bits
        download = transfers.download_bits / scenario.links.download_rate_bps
        upload = transfers.update_bits * seconds_per_bit
        batches = np.where(
            devices.batches_per_step == np.inf, _USUAL_BATCHES, devices.batches_per_step
        )
        samples = devices.samples / devices.slowdown
        return cls(
            step_seconds=step_seconds,
            batches=np.fmax(batches, 1.0),
            weight=samples / samples.sum(),
            download_seconds=download,
            coding_seconds=transfers.coding_seconds,
            upload_seconds=upload,
            seconds_per_bit=seconds_per_bit,
            least_upload_seconds=transfers.least_update_bits * seconds_per_bit,
            training_watts=power_at(devices, fastest_frequency_hertz(devices)),
            link_joules=sending_watts(devices, devices.max_power_watts) * upload
            + receiving_watts(devices, scenario.links) * download,
            idle_watts=float(devices.idle_power_watts.sum()),
            download_order=np.argsort(-step_seconds, kind="stable"),
            groups=None if scenario.is_one_cell else sharing(devices),
        )

    def with_uploads_cut_to(self, seconds: float) -> Self:
        """Fewer bits on the links that would take longer, as far as coding allows."""
        cut = np.clip(seconds, self.least_upload_seconds, self.upload_seconds)
        return replace(self, upload_seconds=cut)

    def seconds(self, steps: Floats) -> float:
        """The round's length, where each device uploads as soon as it and the link are free."""
        return self.seconds_with(steps * self.step_seconds, self.upload_seconds)

    def seconds_with(self, training_seconds: Floats, upload_seconds: Floats) -> float:
        return float(self.cell_seconds(training_seconds, upload_seconds).max())

    def cell_seconds(self, training_seconds: Floats, upload_seconds: Floats) -> Floats:
        """When each device's cell is done. It is one value if they all share a link."""
        trains, groups = training_seconds > 0, self.groups
        arrival = self._queued(self.download_seconds * trains, self.download_order)
        link_is_free = groups.max(arrival)[groups.group] if groups else arrival.max()
        ready = np.maximum(arrival + self.coding_seconds + training_seconds, link_is_free)
        last_first = np.argsort(-ready, kind="stable")
        ends = (ready + self._queued(upload_seconds * trains, last_first)) * trains
        return groups.max(ends)[groups.group] if groups else ends.max(keepdims=True)

    def _queued(self, seconds: Floats, order: Indices) -> Floats:
        """Each device's seconds, and those of all that come before it on its link."""
        if self.groups:
            return self.groups.running_sum(seconds, order)
        sums = np.empty(len(order))
        sums[order] = seconds[order].cumsum()
        return sums

    def joules(self, steps: Floats, gap_seconds: float) -> float:
        """The fleet's total energy, with `gap_seconds` of idling before the next round."""
        busy_seconds = steps * self.step_seconds + self.coding_seconds
        own = (self.training_watts * busy_seconds + self.link_joules)[steps > 0]
        return float(own.sum()) + self.idle_watts * (self.seconds(steps) + gap_seconds)

    def steps_within(self, seconds: float, trains: Bools) -> Floats:
        """The most that each of these devices can do in a round of this length."""
        # The first to have the model is the last to upload.
        link_seconds = (self.download_seconds + self.upload_seconds) * trains
        waits = self._queued(link_seconds, self.download_order)
        steps = np.maximum(seconds - waits - self.coding_seconds, 0.0) / self.step_seconds
        return self.rounded_down(steps) * trains

    def rounded_down(self, steps: Floats | float) -> Floats:
        return np.floor(steps * self.batches + _NEARLY) / self.batches

    def rounded_up(self, steps: Floats | float) -> Floats:
        return np.ceil(steps * self.batches - _NEARLY) / self.batches
