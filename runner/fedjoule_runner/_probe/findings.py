"""Turn a trial into a scenario, with a note on each value."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import median
from typing import TypeVar

from fedjoule import Fleet, Scenario
from fedjoule._text import named
from fedjoule._units import format_quantity
from fedjoule_orchestrator._ledger import DeviceRoundRow, EnergyRow
from fedjoule_runner._probe.deadline import Timing, measure_timing
from fedjoule_runner._probe.device import ProbedDevice
from fedjoule_runner._probe.job import Job
from fedjoule_runner._probe.network import Network
from fedjoule_runner._probe.trial import Trial

_Row = TypeVar("_Row", DeviceRoundRow, EnergyRow)

# The probe's policy takes no notice of a deadline, but a scenario must have one.
_NO_DEADLINE_SECONDS = 7 * 86400.0
_MORE_ROUNDS = "Give more --probe-rounds, or a --run-config in which all devices train"


@dataclass(frozen=True)
class Findings:
    scenario: Scenario
    # As `write_scenario` takes them.
    notes: dict[str, str]
    timing: Timing
    training_seconds: dict[str, float]
    warnings: list[str]


def scenario_of(job: Job, rounds: int, network: Network) -> Scenario:
    """The devices as they are known so far."""
    return Scenario(
        rounds=rounds,
        local_steps=job.local_steps,
        deadline_seconds=_NO_DEADLINE_SECONDS,
        channel=network.channel,
        cells=network.cells,
        devices=Fleet.from_devices([device.entry for device in network.devices]),
        app=job.keys,
    )


def conclude(job: Job, network: Network, trial: Trial, slack: float) -> Findings:
    seen, devices = trial.observations, network.devices
    delivered = [part for part in seen.parts if part.failure is None]
    parts, energy = _by_device(delivered), _by_device(seen.energy)
    slowest_seconds = max(_training_seconds(own) for own in parts.values())
    training_seconds = {}
    for device in devices:
        own = parts.get(device.id, [])
        warm_rounds = {part.round for part in own if part.slowdown is not None}
        seconds = training_seconds[device.id] = _training_seconds(own) if own else slowest_seconds
        how = "measured" if warm_rounds else "assumed"
        device.fit_work(trial.examples.get(device.id), job.local_steps, seconds, how)
        device.fit_link(own, network.channel_of(device))
        device.fit_power(energy.get(device.id, []), warm_rounds)
        if not own:
            device.assume_update(max(part.update_bits or 1.0 for part in delivered))
            device.warnings.append(f"never sampled, so taken to be the slowest. {_MORE_ROUNDS}")
        elif not warm_rounds:
            device.warnings.append(f"sampled once, so data loading counts as work. {_MORE_ROUNDS}")

    scenario = scenario_of(job, job.rounds, network)
    timing = measure_timing(seen, trial.result.duration_seconds, scenario)
    deadline_seconds = timing.deadline_seconds(job.rounds, slack)
    scenario = replace(scenario, deadline_seconds=deadline_seconds, objective="total")
    notes = (
        _job_notes(timing, slack)
        | network.notes
        | {
            f"devices.{device.id}.{key}": note
            for device in devices
            for key, note in device.notes.items()
        }
    )
    warnings = network.warnings + _warnings(devices)
    return Findings(scenario, notes, timing, training_seconds, warnings)


def _training_seconds(parts: Sequence[DeviceRoundRow]) -> float:
    """An agent gives no slowdown for a round in which the app was used for the first time."""
    warm = [part for part in parts if part.slowdown is not None]
    return median(part.compute_seconds or part.planned_compute_seconds for part in warm or parts)


def _job_notes(timing: Timing, slack: float) -> dict[str, str]:
    busy, overhead, first_use = (format_quantity(s, "time", 3) for s in vars(timing).values())
    from_app = "reported: the app's run config"
    return {
        "training.rounds": from_app,
        "training.local_steps": from_app,
        "training.deadline": f"measured: a round has {slack:g} x {busy} flat out and {overhead} "
        f"of overhead; first use takes {first_use}",
        "training.objective": 'assumed: idle power counts. Use "above-idle" if they stay on',
        "app.rounds_key": from_app,
        "app.steps_key": from_app,
        "app.accuracy_key": "assumed",
    }


def _warnings(devices: Sequence[ProbedDevice]) -> list[str]:
    ids_by_text = defaultdict(list)
    for device in devices:
        for text in device.warnings:
            ids_by_text[text].append(device.id)
    return [f"{named(ids)}: {text}" for text, ids in ids_by_text.items()]


def _by_device(rows: Iterable[_Row]) -> dict[str, list[_Row]]:
    grouped = defaultdict(list)
    for row in rows:
        grouped[row.device].append(row)
    return dict(grouped)
