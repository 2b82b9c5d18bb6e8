"""Seeded fleets over several cells, with wired devices among them."""

import dataclasses
import tomllib

import numpy as np

from fedjoule import Channel, Fleet
from fedjoule._files import scenario_from_dict
from support.planning.scenarios import with_deadline
from support.planning.wide_scenarios import any_scenario

LAB = """
[training]
rounds = 20
local_steps = 25
deadline = "1.5x"
update_size = "4.9 Mbit"
flops_per_sample = "6 MFLOP"

[channel]
bandwidth = "2 MHz"
noise = "-100 dBm"
reference_gain = "-30 dB"
path_loss_exponent = 3

[cells.annex]
bandwidth = "5 MHz"
noise = "-94 dBm"

[cells.'2nd "floor"']
bandwidth = "1 MHz"
noise = "-97 dBm"
path_loss_exponent = 2

[defaults]
samples = 1000
max_power = "2 mW"
flops_per_cycle = 16
max_frequency = "2 GHz"
capacitance = 3e-31

[[devices]]
id = "a"
distance = "100 m"

[[devices]]
id = "b"
cell = "annex"
distance = "200 m"

[[devices]]
id = "rack"
link = "wired"
max_rate = "940 Mbit/s"
circuit_power = "0.3 W"

[[devices]]
id = "c"
distance = "200 m"

[[devices]]
id = "d"
cell = "annex"
gain = "-90 dB"

[[devices]]
id = "e"
cell = '2nd "floor"'
distance = "1 km"
"""


def small_lab():
    return scenario_from_dict(tomllib.loads(LAB), "lab")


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
