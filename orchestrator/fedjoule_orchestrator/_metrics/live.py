"""What the orchestrator knows and its ledger does not."""

import time
from typing import NamedTuple, get_args

from fedjoule_orchestrator._devices.registry import Dropped
from fedjoule_orchestrator._metrics.counters import SOURCES
from fedjoule_orchestrator._runs.coordinator import Coordinator


class Link(NamedTuple):
    energy_source: str
    gain: float | None
    battery_fraction: float | None
    power_watts: float | None
    meters_standby: bool

    @property
    def is_meter_silent(self) -> bool:
        return self.meters_standby and self.energy_source == "measured" and not self.power_watts


class Progress(NamedTuple):
    rounds: int | None = None
    rounds_completed: int | None = None
    deadline_seconds: float | None = None
    elapsed_seconds: float | None = None
    slack_seconds: float | None = None


class Live(NamedTuple):
    policy: str
    connected: dict[str, Link]
    # Those that left lately, and those that the run in progress lacks.
    gone: set[str]
    dropped: dict[str, int]
    progress: Progress


def read_live(coordinator: Coordinator) -> Live:
    """On the event loop."""
    registry, run = coordinator.registry, coordinator.run
    connected = {
        id: Link(
            each.registration.energy_source,
            each.gain,
            each.battery_fraction,
            each.power_watts if each.registration.energy_source in SOURCES else None,
            each.registration.meters_standby,
        )
        for id, each in registry.connected.items()
    }
    expired_at = time.monotonic() - coordinator.settings.metrics_expiry_seconds
    gone = {id for id, left_at in registry.departed.items() if left_at > expired_at}
    progress = Progress()
    if run:
        gone.update(id for id in run.scenario.devices.ids if id not in connected)
        progress = Progress(
            rounds=run.forecast.rounds,
            rounds_completed=run.recorder.rounds_completed,
            deadline_seconds=run.scenario.deadline_seconds,
            elapsed_seconds=run.recorder.elapsed_seconds,
            slack_seconds=run.planner.slack_seconds,
        )
    dropped = {kind: registry.dropped[kind] for kind in get_args(Dropped)}
    return Live(coordinator.policy, connected, gone, dropped, progress)
