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
    rounds: int
    completed_rounds: int
    deadline_seconds: float
    elapsed_seconds: float
    slack_seconds: float | None


class ActiveRun(NamedTuple):
    """One that holds devices, or waits for them."""

    run_id: str
    name: str
    state: str
    policy: str
    queued_seconds: float


class Live(NamedTuple):
    policy: str
    connected: dict[str, Link]
    # Those that left lately, and those that a run in progress lacks.
    gone: set[str]
    dropped: dict[str, int]
    active: list[ActiveRun]
    # Of the runs in progress, by id, in the order in which they began.
    progress: dict[str, Progress]


def read_live(coordinator: Coordinator) -> Live:
    """On the event loop."""
    registry = coordinator.registry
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
    progress = {}
    for run in coordinator.runs:
        gone.update(id for id in run.scenario.devices.ids if id not in connected)
        progress[run.recorder.run_id] = Progress(
            rounds=run.forecast.rounds,
            completed_rounds=run.recorder.rounds_completed,
            deadline_seconds=run.scenario.deadline_seconds,
            elapsed_seconds=run.recorder.elapsed_seconds,
            slack_seconds=run.planner.slack_seconds,
        )
    dropped = {kind: registry.dropped[kind] for kind in get_args(Dropped)}
    active = [
        ActiveRun(each.run_id, each.name, each.state, each.policy, each.queued_seconds)
        for each in coordinator.standings()
    ]
    return Live(coordinator.policy, connected, gone, dropped, active, progress)
