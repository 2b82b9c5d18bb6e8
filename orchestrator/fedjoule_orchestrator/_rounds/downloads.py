"""Where the scenario gives the rate of downloads, a cell's devices take turns to receive."""

import math
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np

from fedjoule import Scenario
from fedjoule._rounds import RunAirtime
from fedjoule_orchestrator._rounds.delivery import Delivery
from fedjoule_proto.v1.agent_pb2 import DownloadSlot


class Downlink(NamedTuple):
    # None for a wire, which serves one device.
    cell: str | None
    rate_bps: float


def planned_downlinks(scenario: Scenario) -> dict[str, Downlink]:
    """By device id, for those whose downloads take a planned time."""
    devices = scenario.devices
    rates = np.broadcast_to(scenario.links.download_rate_bps, len(devices)).tolist()
    return {
        id: Downlink(devices.cell_of(row), rate_bps)
        for row, (id, rate_bps) in enumerate(zip(devices.ids, rates, strict=True))
        if rate_bps < math.inf
    }


@contextmanager
def download_slots(
    deliveries: Iterable[Delivery], downlinks: Mapping[str, Downlink], airtime: RunAirtime
) -> Iterator[dict[str, float]]:
    """The plan gives the order, and the bytes that really go give the times.

    Gives how long each cell's downloads wait for other runs, and holds the cell for them.
    """
    queues: dict[str, list[DownloadSlot]] = defaultdict(list)
    for delivery in sorted((d for d in deliveries if d.id in downlinks), key=_planned_start):
        (cell, rate_bps), slot = downlinks[delivery.id], delivery.task.download
        slot.seconds = delivery.download_seconds(rate_bps)
        slot.receive_watts = delivery.assignment.receive_watts if delivery.assignment else 0.0
        if cell is not None:
            queues[cell].append(slot)
    now, waits = time.monotonic(), {}
    with ExitStack() as held:
        for cell, slots in queues.items():
            seat = airtime.seats[cell]
            free_seconds = waits[cell] = max(seat.taken_until - now, 0.0)
            for slot in slots:
                slot.start_seconds, free_seconds = free_seconds, free_seconds + slot.seconds
            booking = seat.book()
            booking.hold_until(now + free_seconds)
            held.callback(booking.cancel)
        yield waits


def _planned_start(delivery: Delivery) -> float:
    return delivery.assignment.download_start_seconds if delivery.assignment else 0.0
