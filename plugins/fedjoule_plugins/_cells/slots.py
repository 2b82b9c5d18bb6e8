"""`SlotCost` for every cell at once: each has a price of its own."""

from typing import NamedTuple, Self

import numpy as np

from fedjoule import Scenario
from fedjoule._model import Segments, blocks, nats_per_hertz, sharing
from fedjoule._types import Bools, Floats, Indices
from fedjoule_plugins._solvers.device_cost import longest_slot_seconds
from fedjoule_plugins._solvers.shannon import any_pace, price_of_nats
from fedjoule_plugins._solvers.slot_cost import NO_WATTS


class CellSlots(NamedTuple):
    """Columns by device, which `cells` cuts up."""

    cells: Segments
    min_seconds: Floats
    nats: Floats
    snr_per_watt: Floats
    circuit_watts: Floats
    max_seconds: Floats | None

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        devices = scenario.devices
        return cls(
            sharing(devices).segments,
            scenario.min_upload_seconds,
            nats_per_hertz(scenario, devices.update_bits),
            devices.gain / scenario.links.noise_watts * devices.amplifier_efficiency,
            devices.circuit_power_watts,
            longest_slot_seconds(scenario),
        )

    def only(self, is_kept: Bools, rows: Indices) -> "CellSlots":
        """`rows` are the devices of the cells that are kept."""
        columns = (column.take(rows) for column in self[1:5])
        max_seconds = None if self.max_seconds is None else self.max_seconds.take(rows)
        return CellSlots._make([Segments(self.cells.sizes[is_kept]), *columns, max_seconds])

    def at(self, price_watts: Floats) -> tuple[Floats, Floats]:
        """Each device's slot, and its derivative in the price."""
        seconds = self.cells.spread(np.maximum(price_watts, NO_WATTS))
        slopes = np.empty(len(seconds))
        for rows in blocks(len(seconds)):
            price = seconds[rows] + self.circuit_watts[rows]
            price *= self.snr_per_watt[rows]
            pace, slope = any_pace(price)
            pace *= self.nats[rows]
            np.maximum(pace, self.min_seconds[rows], out=seconds[rows])
            slope *= pace > self.min_seconds[rows]
            if self.max_seconds is not None:
                np.minimum(seconds[rows], self.max_seconds[rows], out=seconds[rows])
                slope *= pace < self.max_seconds[rows]
            slope *= self.nats[rows]
            np.multiply(slope, self.snr_per_watt[rows], out=slopes[rows])
        return seconds, slopes

    def flat_out_price_watts(self) -> Floats:
        """The least price in each cell at which all its devices send as fast as they can."""
        price = price_of_nats(self.nats / self.min_seconds)
        return self.cells.max(price / self.snr_per_watt - self.circuit_watts)
