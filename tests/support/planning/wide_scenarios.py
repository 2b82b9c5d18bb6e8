"""Fleets whose devices differ by orders of magnitude, and the corner cases of every solver."""

from itertools import permutations

import numpy as np

import fedjoule
from fedjoule_plugins._solvers.pipelined_chain import Chain, shortest_round_seconds
from support.planning.scenarios import paper_scenario, random_scenario, with_deadline

KINDS = (False, True, "mixed")
OBJECTIVES = ("above-idle", "total")


def wide_scenario(seed, devices, measured=False, objective="above-idle", real_radios=None):
    """A `random_scenario` with gains up to 60 dB apart, and sizes, caps and work 100 times."""
    rng = np.random.default_rng([seed, devices])
    scenario = random_scenario(
        seed, devices, measured, objective=objective, real_radios=real_radios
    )
    decades = {"gain": 2, "update_bits": 0.5, "max_power_watts": 0.5, "samples": 0.5}
    columns = {
        name: getattr(scenario.devices, name) * 10 ** rng.uniform(-spread, spread, devices)
        for name, spread in decades.items()
    }
    columns["samples"] = columns["samples"].round()
    columns["capacitance"] = scenario.devices.capacitance * 10 ** rng.uniform(-2, 2)
    scenario = scenario.with_devices(scenario.devices.with_columns(**columns))
    one_round = scenario.min_compute_seconds.max() + scenario.min_upload_seconds.sum()
    return with_deadline(scenario, scenario.rounds * one_round * (1 + 10 ** rng.uniform(-3, 1.5)))


def any_scenario(seed, devices):
    """The seed picks the kind of CPU, the objective, and how widely the devices differ."""
    make = (random_scenario, wide_scenario)[seed // 6 % 2]
    return make(seed, devices, KINDS[seed % 3], objective=OBJECTIVES[seed // 3 % 2])


def at_multiple(scenario, policy, multiple):
    """The deadline at a multiple of this policy's own shortest run."""
    relaxed = with_deadline(scenario, 1e3 * scenario.deadline_seconds)
    return with_deadline(scenario, multiple * fedjoule.plan(relaxed, policy).min_duration_seconds)


def best_order_joules(scenario):
    """Pipelined TDMA with no search: the times of every order that can meet the deadline."""
    orders = np.array(list(permutations(range(len(scenario.devices)))))
    orders = orders[shortest_round_seconds(scenario, orders) <= scenario.period_seconds]
    return scenario.rounds * Chain(scenario).solve(orders, 1e-5).joules.min()


def _paper_with(rows=(0, 1, 2), **columns):
    scenario = paper_scenario()
    devices = scenario.devices.take(rows).with_columns(**columns)
    ids = tuple(f"d{row}" for row in range(len(rows)))
    return scenario.with_devices(devices.with_columns(ids=ids))


CORNER_FLEETS = {
    "paper": paper_scenario(),
    "one device": _paper_with([0]),
    "identical devices": _paper_with([1, 1, 1, 1]),
    "gains 100 dB apart": _paper_with(gain=np.array([1e-3, 1e-8, 1e-13])),
}
