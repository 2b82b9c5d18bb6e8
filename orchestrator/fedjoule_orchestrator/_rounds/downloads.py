"""Where the scenario gives the rate of downloads, devices take turns to receive the model."""

from collections.abc import Iterable

from fedjoule import Channel
from fedjoule_orchestrator._rounds.delivery import Delivery


def give_download_slots(deliveries: Iterable[Delivery], channel: Channel) -> None:
    """The plan gives the order, and the bytes that really go give the times."""
    if not channel.plans_downloads:
        return
    free_seconds = 0.0
    for delivery in sorted(deliveries, key=_planned_start_seconds):
        slot = delivery.task.download
        slot.start_seconds = free_seconds
        slot.seconds = delivery.download_seconds(channel.download_rate_bps)
        slot.receive_watts = delivery.assignment.receive_watts if delivery.assignment else 0.0
        free_seconds += slot.seconds


def _planned_start_seconds(delivery: Delivery) -> float:
    return delivery.assignment.download_start_seconds if delivery.assignment else 0.0
