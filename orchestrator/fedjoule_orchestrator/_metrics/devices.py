"""The series that each device has."""

from collections.abc import Iterator

from fedjoule._types import PHASES
from fedjoule_orchestrator._metrics.counters import SOURCES, Counters
from fedjoule_orchestrator._metrics.exposition import Exposition, Labels
from fedjoule_orchestrator._metrics.live import Live

# Each gauge's name, its field in a device's latest `DeviceRoundRow`, and its meaning.
_PART_GAUGES = (
    ("planned_frequency_hertz", "planned_frequency_hertz", "Mean CPU frequency assigned"),
    ("frequency_hertz", "frequency_hertz", "Mean CPU frequency reported"),
    ("planned_gpu_frequency_hertz", "planned_gpu_frequency_hertz", "Mean GPU frequency assigned"),
    ("gpu_frequency_hertz", "gpu_frequency_hertz", "Mean GPU frequency reported"),
    (
        "planned_memory_frequency_hertz",
        "planned_memory_frequency_hertz",
        "Mean memory frequency assigned",
    ),
    ("memory_frequency_hertz", "memory_frequency_hertz", "Mean memory frequency reported"),
    ("planned_cores", "planned_cores", "Mean number of cores online assigned"),
    ("cores", "cores", "Mean number of cores online reported"),
    ("planned_power_limit_watts", "planned_power_limit_watts", "Mean GPU power limit assigned"),
    ("power_limit_watts", "power_limit_watts", "Mean GPU power limit reported"),
    ("planned_transmit_power_watts", "planned_power_watts", "Transmit power assigned"),
    ("transmit_power_watts", "power_watts", "Transmit power reported"),
    ("slot_lateness_seconds", "lateness_seconds", "Delay of the upload after its granted start"),
    ("throttled", "throttled", "1 if the CPU was throttled"),
)


def write_devices(out: Exposition, counters: Counters, live: Live) -> None:
    labels = {id: {"device": id} for id in (*live.connected, *live.gone)}
    out.counter(
        "device_energy_joules_total",
        "Energy that a device reported during runs.",
        _energy(counters, live, labels),
    )
    out.counter(
        "device_standby_energy_joules_total",
        "Energy that a device reported outside runs.",
        _standby_energy(counters, live, labels),
    )
    out.gauge(
        "device_power_watts",
        "The power that the device draws now, in a run or not.",
        (
            (labels[id] | {"source": link.energy_source}, link.power_watts)
            for id, link in live.connected.items()
        ),
    )
    out.counter(
        "device_planned_energy_joules_total",
        "A device's energy in the plans of completed rounds.",
        (
            (device | {"phase": phase}, counters.device_planned_joules.get((id, phase), 0.0))
            for id, device in labels.items()
            for phase in counters.planned_joules
        ),
    )
    out.gauge(
        "device_connected",
        "1 if the device is connected, 0 if it is gone.",
        ((device, id in live.connected) for id, device in labels.items()),
    )
    out.gauge(
        "device_channel_gain_ratio",
        "The latest gain of the device's channel.",
        ((labels[id], link.gain) for id, link in live.connected.items()),
    )
    out.gauge(
        "device_battery_ratio",
        "The charge of the device's battery, from 0 to 1.",
        ((labels[id], link.battery_fraction) for id, link in live.connected.items()),
    )
    out.gauge(
        "device_meter_coverage_ratio",
        "The share of the device's latest round for which its meter gave readings.",
        ((labels[id], counters.coverage.get(id)) for id in live.connected),
    )
    parts = [(labels[id], counters.parts[id]) for id in live.connected if id in counters.parts]
    for name, field, meaning in _PART_GAUGES:
        samples = [(device, getattr(part, field)) for device, part in parts]
        out.gauge(f"device_{name}", f"{meaning} in the device's latest round.", samples)


def _energy(
    counters: Counters, live: Live, labels: dict[str, Labels]
) -> Iterator[tuple[Labels, float]]:
    """Counters start at 0 when a device connects, so that increase() sees its first round."""
    meters = {(id, source): None for id, _, source in counters.device_joules if id in labels}
    for id, link in live.connected.items():
        if link.energy_source in SOURCES:
            meters[id, link.energy_source] = None
    for id, source in meters:
        for phase in PHASES:
            joules = counters.device_joules.get((id, phase, source), 0.0)
            yield labels[id] | {"phase": phase, "source": source}, joules


def _standby_energy(
    counters: Counters, live: Live, labels: dict[str, Labels]
) -> Iterator[tuple[Labels, float]]:
    """An agent of the first release does not meter standby, so it has no such counter."""
    meters = {
        key: joules for key, joules in counters.device_standby_joules.items() if key[0] in labels
    }
    for id, link in live.connected.items():
        if link.meters_standby and link.energy_source in SOURCES:
            meters.setdefault((id, link.energy_source), 0.0)
    return ((labels[id] | {"source": source}, joules) for (id, source), joules in meters.items())
