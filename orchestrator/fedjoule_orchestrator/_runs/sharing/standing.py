"""How the runs and the devices stand, as `fedjoule status` and the page show them."""

import time
from collections.abc import Iterable, Iterator

from fedjoule_orchestrator._devices.registry import Registry
from fedjoule_orchestrator._ledger.reader import LedgerReader
from fedjoule_orchestrator._ledger.rows import RunRow
from fedjoule_orchestrator._runs.lifecycle import RunLifecycle, Stage
from fedjoule_orchestrator._runs.sharing.turns import Place, Turns
from fedjoule_proto.v1.operator_pb2 import DeviceStatus, RunStatus

_STATES = {
    Stage.QUEUED: "queued",
    Stage.STARTING: "starting",
    Stage.RUNNING: "running",
    Stage.ENDING: "stopping",
}


def standing(
    place: Place, turns: Turns, lifecycle: RunLifecycle | None, ledger: LedgerReader
) -> RunStatus:
    status = RunStatus(
        run_id=place.run_id, name=place.name, policy=place.policy, devices=sorted(place.devices)
    )
    status.state = "away" if place.has_turn else "queued"
    if lifecycle and not place.is_away:
        status.state = _STATES.get(lifecycle.stage, "stopping")
        status.rounds = lifecycle.launch.listed.rounds
        status.deadline_seconds = lifecycle.launch.listed.deadline_seconds
        status.awaited_devices.extend(lifecycle.launch.awaited_devices)
    if ahead := turns.ahead_of(place):
        status.awaited_runs.extend(other.run_id for other in ahead)
        busy = {id for other in ahead for id in other.devices & place.devices}
        status.awaited_devices.extend(sorted(busy))
    if not place.has_turn and place.queued_at:
        status.queued_seconds = max(time.time() - place.queued_at, 0.0)
    if row := ledger.run(place.run_id):
        status.policy, status.deadline_seconds = row.policy, row.deadline_seconds
        status.rounds_completed = ledger.rounds_completed(row.run_id)
        status.rounds = max(row.rounds, status.rounds_completed)
        status.elapsed_seconds = row.elapsed_seconds
    if run := lifecycle and lifecycle.run:
        status.rounds, status.elapsed_seconds = run.forecast.rounds, run.recorder.elapsed_seconds
        if run.recorder.row.is_stopping:
            status.state = "stopping"
    return status


def ending(last: RunStatus, row: RunRow | None, ledger: LedgerReader) -> RunStatus:
    """How a run that stood like that has ended. One that never began has no `row`."""
    status = RunStatus(run_id=last.run_id, name=last.name, policy=last.policy, devices=last.devices)
    status.state, status.rounds = "stopped", last.rounds
    status.deadline_seconds = last.deadline_seconds
    if row:
        status.state = "stopped" if row.ending == "stopped" else row.state
        status.rounds_completed = ledger.rounds_completed(row.run_id)
        status.elapsed_seconds = row.elapsed_seconds
    return status


def device_standings(
    registry: Registry, turns: Turns, listed: Iterable[str]
) -> Iterator[DeviceStatus]:
    """Of the devices that are connected, have left, or are `listed` in a run."""
    holders = {
        id: place.run_id for place in turns.shown() if place.has_turn for id in place.devices
    }
    connected = registry.connected
    for id in sorted({*connected, *registry.departed, *listed}):
        device = DeviceStatus(id=id, connected=id in connected, run_id=holders.get(id))
        if connection := connected.get(id):
            device.energy_source = connection.registration.energy_source
            device.app.CopyFrom(connection.registration.app)
            device.link.CopyFrom(connection.link)
            device.accepts_apps = connection.registration.accepts_apps
            if connection.gain is not None:
                device.gain = connection.gain
            if connection.power_watts is not None:
                device.power_watts = connection.power_watts
        yield device
