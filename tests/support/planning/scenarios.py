"""Scenarios that many tests share."""

import dataclasses

import numpy as np

from fedjoule import Channel, Device, Fleet, OperatingPoint, Scenario
from fedjoule._model.scenario import resolve_deadline

CHANNEL = Channel(bandwidth_hertz=2e6, noise_watts=1e-13, reference_gain=1e-3, path_loss_exponent=3)


def paper_scenario(deadline_seconds=166):
    """The three devices of Mo and Xu's experiments."""
    devices = [
        Device(
            id=name,
            samples=1000,
            update_bits=4.9e6,
            gain=1e-3 * metres**-3.0,
            max_power_watts=2e-3,
            flops_per_sample=6e6,
            flops_per_cycle=16,
            max_frequency_hertz=2e9,
            capacitance=3e-31,
        )
        for name, metres in (("near", 100), ("middle", 150), ("far", 200))
    ]
    return Scenario(
        rounds=20,
        local_steps=25,
        deadline_seconds=float(deadline_seconds),
        channel=CHANNEL,
        devices=Fleet.from_devices(devices),
    )


def random_scenario(
    seed,
    devices,
    measured=False,
    *,
    deadline_multiple=None,
    objective="above-idle",
    real_radios=None,
):
    """A fleet that differs in every parameter, with a deadline that plain TDMA can meet.

    `measured` is False, True or "mixed". Tables are unsorted, not convex, and at times slower at a
    higher clock. `real_radios` adds circuit power, amplifier and link efficiency and top rates;
    it follows `measured` unless given. The deadline is in seconds, and does not follow the fleet.
    """
    rng = np.random.default_rng(seed)
    real_radios = bool(measured) if real_radios is None else real_radios
    fleet = []
    for row in range(devices):
        has_table = row % 2 == 0 if measured == "mixed" else measured
        fleet.append(
            Device(
                id=f"d{row}",
                samples=int(_spread(rng, 300, 3000)),
                update_bits=_spread(rng, 1e6, 1e7),
                gain=1e-3 * _spread(rng, 50, 400) ** -3,
                **(_measured_cpu(rng) if has_table else _cubic_cpu(rng, bool(measured))),
                **(
                    _real_radio(rng)
                    if real_radios
                    else {"max_power_watts": _spread(rng, 1e-3, 0.02)}
                ),
            )
        )
    scenario = resolve_deadline(
        Scenario(
            rounds=int(rng.integers(5, 30)),
            local_steps=int(rng.integers(5, 30)),
            deadline_seconds=0.0,
            deadline_multiple=deadline_multiple or _spread(rng, 1.02, 4),
            channel=CHANNEL,
            devices=Fleet.from_devices(fleet),
            objective=objective,
        )
    )
    return with_deadline(scenario, scenario.deadline_seconds)


def with_deadline(scenario, seconds):
    return dataclasses.replace(scenario, deadline_seconds=seconds, deadline_multiple=None)


def _spread(rng, low, high):
    return float(low * (high / low) ** rng.random())


def _cubic_cpu(rng, among_boards):
    return {
        "flops_per_sample": _spread(rng, 3e6, 1e7),
        "flops_per_cycle": float(rng.choice([8, 16, 32])),
        "max_frequency_hertz": _spread(rng, 1e9, 3e9),
        # Among boards it draws watts, as they do, so that both kinds shape the plan.
        "capacitance": _spread(rng, 1e-31, 1e-30) * (1e3 if among_boards else 1),
    }


def _measured_cpu(rng):
    count = int(rng.integers(1, 7))
    clock = rng.choice(np.arange(4, 25), count, replace=False) / 24
    idle_watts = _spread(rng, 0.2, 3)
    watts = idle_watts + _spread(rng, 2, 8) * clock ** rng.uniform(1, 3) * rng.uniform(
        0.8, 1.2, count
    )
    speed = _spread(rng, 3000, 9000) * clock**0.8 * rng.uniform(0.8, 1.2, count)
    points = np.column_stack([clock * 2.4e9, watts, speed]).tolist()
    return {
        "idle_power_watts": idle_watts,
        "operating_points": tuple(OperatingPoint(*point) for point in points),
    }


def _real_radio(rng):
    return {
        "max_power_watts": _spread(rng, 0.02, 0.2),
        "circuit_power_watts": _spread(rng, 0.01, 1.5),
        "amplifier_efficiency": rng.uniform(0.1, 0.6),
        "link_efficiency": rng.uniform(0.4, 1),
        "max_rate_bps": _spread(rng, 3e6, 2e7) if rng.random() < 0.5 else np.inf,
    }
