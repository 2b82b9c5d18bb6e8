"""Seeded fleets over several cells, with wired devices among them."""

import dataclasses

import numpy as np

from fedjoule import Channel, Fleet
from support.planning.scenarios import with_deadline
from support.planning.wide_scenarios import any_scenario


def lab_scenario(seed, devices, cells=3, wired=2, floors=False):
    """An `any_scenario` whose devices are dealt out at random, so that cells differ in size.

    The deadline is from just above the shortest TDMA run to four times that.
    """
    rng = np.random.default_rng([seed, devices, cells])
    scenario = any_scenario(seed, devices)
    channels = {
        f"cell {number}": Channel(
            2e6 * 10 ** rng.uniform(-0.5, 0.5), 10 ** rng.uniform(-13.5, -12.5)
        )
        for number in range(1, cells)
    }
    names, on_wire = ["", *channels], rng.permutation(devices)[:wired]
    fleet = [
        dataclasses.replace(device, link="wired", max_rate_bps=10 ** rng.uniform(6, 9))
        if row in on_wire
        else dataclasses.replace(
            device,
            cell=names[rng.integers(cells)],
            min_power_watts=device.max_power_watts * rng.uniform(0, 0.5) * floors,
        )
        for row, device in enumerate(scenario.devices)
    ]
    scenario = dataclasses.replace(
        scenario, cells=channels, deadline_multiple=1 + 10 ** rng.uniform(-2, 0.5)
    ).with_devices(Fleet.from_devices(fleet))
    return with_deadline(scenario, scenario.deadline_seconds)
