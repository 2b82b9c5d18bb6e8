"""The scenarios that the suite tries. Each is built afresh, so that no check can spoil another."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fedjoule._fleet.channel import NO_CHANNEL, Channel
from fedjoule._fleet.devices import Device, Fleet, as_wired
from fedjoule._fleet.operating_point import OperatingPoint
from fedjoule._model.history import RoundRecord
from fedjoule._model.scenario import Scenario, shortest_tdma_run_seconds

# Room for a policy that is far from optimal, such as one with equal slots.
_DEADLINE_MULTIPLE = 6
# Out of order and not convex, as measured tables are.
_TABLE = (
    OperatingPoint(1.8e9, 6.4, 5500),
    OperatingPoint(0.6e9, 3.3, 2300),
    OperatingPoint(2.4e9, 7.4, 6800),
    OperatingPoint(1.2e9, 4.2, 4300),
)


def three_devices() -> Scenario:
    return _scenario([_cubic(row, gain=1e-3 / d**3) for row, d in enumerate((100, 150, 200))])


def unequal_devices(count: int = 8) -> Scenario:
    rng = np.random.default_rng(count)
    varied = (
        *("update_bits", "gain", "max_power_watts"),
        *("flops_per_sample", "max_frequency_hertz", "capacitance"),
    )
    typical = _cubic(0)
    return _scenario(
        [
            _cubic(
                row,
                samples=int(rng.integers(500, 2000)),
                **{name: getattr(typical, name) * 2 ** rng.uniform(-1, 1) for name in varied},
            )
            for row in range(count)
        ]
    )


def _mid_run() -> Scenario:
    """One device missed the last round, one has just joined, and one has since left."""
    scenario = _scenario([_cubic(row, energy_budget_joules=5.0 + row) for row in range(3)])

    def observed(value: float) -> Any:
        return np.array([value, np.nan, value])

    record = RoundRecord(
        round=1,
        policy="joint-tdma",
        start_seconds=0.0,
        duration_seconds=12.1,
        setup_seconds=0.1,
        planned_seconds=12.0,
        ids=("device-1", "device-0", "departed"),
        delivered=np.array([True, False, True]),
        gain=observed(3e-10),
        slowdown=observed(1.1),
        compute_seconds=observed(8.4),
        update_bits=observed(4.9e6),
        power_watts=observed(1e-3),
        granted_rate_bps=observed(4e6),
        upload_seconds=observed(1.2),
        energy_joules=observed(4e-3),
        # An app need not report its loss, and most devices have no battery.
        loss=np.full(3, np.nan),
        battery_fraction=np.full(3, np.nan),
    )
    return replace(scenario, history=(record,))


def _lab(**settings: Any) -> Scenario:
    """The annex is narrower and noisier than [channel], and the devices stand in no order."""
    devices = [
        _cubic(0, cell="annex"),
        _cubic(1),
        as_wired(_board(2), 940e6),
        _cubic(3, cell="annex", gain=1e-9),
        _board(0),
    ]
    return _scenario(devices, cells={"annex": Channel(1e6, 4e-13)}, **settings)


def _cubic(row: int, **changes: Any) -> Device:
    typical = Device(
        id=f"device-{row}",
        samples=1000,
        update_bits=4.9e6,
        gain=3e-10,
        max_power_watts=2e-3,
        flops_per_sample=6e6,
        flops_per_cycle=16,
        max_frequency_hertz=2e9,
        capacitance=3e-31,
    )
    return replace(typical, **changes)


def _board(row: int) -> Device:
    return Device(
        id=f"board-{row}",
        samples=800 + 200 * row,
        update_bits=4.9e6,
        gain=1e-10 / (1 + row),
        max_power_watts=0.1,
        idle_power_watts=2.7,
        circuit_power_watts=1.4,
        amplifier_efficiency=0.25,
        operating_points=_TABLE[: max(len(_TABLE) - row, 1)],
    )


def _scenario(devices: Sequence[Device], rounds: int = 20, **settings: Any) -> Scenario:
    scenario = Scenario(
        rounds=rounds,
        local_steps=25,
        deadline_seconds=np.inf,
        devices=Fleet.from_devices(devices),
        **{"channel": Channel(bandwidth_hertz=2e6, noise_watts=1e-13), **settings},
    )
    seconds = _DEADLINE_MULTIPLE * shortest_tdma_run_seconds(scenario)
    return replace(scenario, deadline_seconds=seconds)


def with_deadline(scenario: Scenario, seconds: float) -> Scenario:
    return replace(scenario, deadline_seconds=seconds)


# A run can bring any of these on any fleet.
REQUIRED: Mapping[str, Callable[[], Scenario]] = {
    "three devices": three_devices,
    "one device": lambda: _scenario([_cubic(0)]),
    "identical devices": lambda: _scenario([_cubic(row) for row in range(4)]),
    "devices that differ in every parameter": unequal_devices,
    "the last round": lambda: _scenario([_cubic(0), _cubic(1, gain=1e-9)], rounds=1),
    "a run in progress, with history and budgets": _mid_run,
}
# A policy may decline these, by raising InputError.
OPTIONAL: Mapping[str, Callable[[], Scenario]] = {
    "100 devices": lambda: unequal_devices(100),
    "gains 100 dB apart": lambda: _scenario([_cubic(0, gain=1e-2), _cubic(1, gain=1e-12)]),
    "a very long deadline": lambda: with_deadline(three_devices(), 1e6),
    "links with a top rate and an efficiency": lambda: _scenario(
        [_cubic(0, max_rate_bps=2e6), _cubic(1, link_efficiency=0.5), _cubic(2)]
    ),
    "radios with a least power": lambda: _scenario(
        [_cubic(0, min_power_watts=1e-3), _cubic(1, min_power_watts=2e-3), _cubic(2)]
    ),
    "measured boards": lambda: _scenario([_board(row) for row in range(4)]),
    "a mixed fleet, with the total objective": lambda: _scenario(
        [_board(0), _cubic(1), _board(2)], objective="total"
    ),
}
# A policy that was written for one cell conforms without these.
BEYOND_ONE_CELL: Mapping[str, Callable[[], Scenario]] = {
    "two cells and a wired device": _lab,
    "cells, with the total objective": lambda: _lab(objective="total"),
    "only wired devices": lambda: _scenario(
        [as_wired(_cubic(0), 1e8), as_wired(_board(1), 1e9)], channel=NO_CHANNEL
    ),
}
