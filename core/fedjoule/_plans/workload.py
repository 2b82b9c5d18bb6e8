"""Who trains how much in a round, what they send and receive, and when each can upload."""

from dataclasses import dataclass, replace

import numpy as np

from fedjoule._fleet.devices import sharing
from fedjoule._model.caching import cached_property
from fedjoule._model.columns import is_all, shared
from fedjoule._model.scenario import Scenario
from fedjoule._model.transfers import Transfers
from fedjoule._types import Compression, Floats, Indices

# Where local training has converged, a mean factor of 2 would overshoot without end.
_MOST_MEAN_SCALE = 1.5


@dataclass(frozen=True, eq=False)
class Workload:
    """A plan's decisions about learning. Columns follow the scenario's devices."""

    scenario: Scenario
    local_steps: Floats
    budget_bits: Floats | None
    compression: Compression
    download_order: Indices | None

    @cached_property
    def is_even(self) -> bool:
        """Whether every device does the scenario's own steps."""
        return is_all(self.local_steps, self.scenario.local_steps)

    @cached_property
    def rows(self) -> Indices | slice:
        """The devices that train. A slice for all, since that copies nothing."""
        if self.is_even or (self.local_steps > 0).all():
            return slice(None)
        return np.flatnonzero(self.local_steps > 0)

    @cached_property
    def job(self) -> Scenario:
        """The devices that train, each with its own work and update size as its specs."""
        scenario = self.scenario
        if self.is_even and self.compression == "none" and self.budget_bits is None:
            return scenario
        devices = scenario.devices.with_columns(
            samples=scenario.devices.samples * (self.local_steps / scenario.local_steps),
            update_bits=self.update_bits,
        )
        rows = self.rows
        return replace(scenario, devices=devices if isinstance(rows, slice) else devices.take(rows))

    @cached_property
    def transfers(self) -> Transfers:
        return self.scenario.transfers(self.compression)

    @cached_property
    def update_bits(self) -> Floats:
        is_plain = self.compression == "none"
        bits = (self.scenario.devices if is_plain else self.transfers).update_bits
        if self.budget_bits is not None:
            bits = np.where(self.budget_bits == np.inf, bits, self.budget_bits)
        return self._of_trainers(bits)

    @cached_property
    def download_seconds(self) -> Floats:
        links = self.scenario.links
        if not links.plans_downloads:
            return shared(0.0, len(self.local_steps))
        return self._of_trainers(self.transfers.download_bits / links.download_rate_bps)

    @cached_property
    def coding_seconds(self) -> Floats:
        return self._of_trainers(self.transfers.coding_seconds)

    @cached_property
    def downloads_end_seconds(self) -> Floats | float:
        """In each device's own cell."""
        if not self.scenario.links.plans_downloads:
            return 0.0
        if self.scenario.is_one_cell:
            return float(self.download_seconds.sum())
        groups = sharing(self.scenario.devices)
        return groups.sum(self.download_seconds)[groups.group]

    @property
    def has_overheads(self) -> bool:
        """Whether a round holds more than training and uploads."""
        return self.compression != "none" or self.scenario.links.plans_downloads

    def arrival_seconds(self, training_seconds: Floats) -> Floats:
        """When each device has the model. Unless an order is given, the longest task goes first."""
        if not self.scenario.links.plans_downloads:
            return self.download_seconds
        order = self.download_order
        if order is None:
            order = np.argsort(-training_seconds, kind="stable")
        if not self.scenario.is_one_cell:
            groups = sharing(self.scenario.devices)
            return self._of_trainers(groups.running_sum(self.download_seconds, order))
        arrival = np.empty(len(order))
        arrival[order] = self.download_seconds[order].cumsum()
        return self._of_trainers(arrival)

    def ready_seconds(self, training_seconds: Floats) -> Floats:
        """When each device has its update, and the link is free of downloads."""
        if not self.has_overheads:
            return training_seconds
        ready = self.arrival_seconds(training_seconds) + training_seconds + self.coding_seconds
        return self._of_trainers(np.maximum(ready, self.downloads_end_seconds))

    def spread(self, values: Floats) -> Floats:
        """A column of the devices that train, with zeros for those that sit out."""
        if isinstance(self.rows, slice):
            return values
        column = np.zeros((len(self.local_steps), *values.shape[1:]))
        column[self.rows] = values
        return column

    def _of_trainers(self, column: Floats) -> Floats:
        return column if isinstance(self.rows, slice) else self.spread(column[self.rows])


def reference_steps(steps: Floats, samples: Floats, correction: float) -> float:
    """The steps that a quarter of the samples reach, towards which updates are scaled.

    The mean would throw away part of what fast devices do, and the most would let one of them
    scale up all the others. It is lowered where the mean factor would be too large.
    """
    order = np.argsort(-steps, kind="stable")
    reached = samples[order].cumsum()
    reference = float(steps[order[reached.searchsorted(reached[-1] / 4)]])
    mean_scale = float(np.average((reference / steps) ** correction, weights=samples))
    if mean_scale > _MOST_MEAN_SCALE:
        reference *= (_MOST_MEAN_SCALE / mean_scale) ** (1 / correction)
    return reference
