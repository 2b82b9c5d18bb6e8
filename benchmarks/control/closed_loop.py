"""The closed loop under fading and jitter, its cost in a still world, and the simulator's speed.

Fading: four fleets of 4 devices, 20 rounds, a deadline of 1.5 times the shortest run, shadowing of
3 dB with correlation 0.8, and 10% jitter. `joint-tdma` runs 200 seeds on each fleet with progress
reports, and the first 50 of them without reports and with the open loop.

The yardstick knows every gain and slowdown in advance, and solves the paper's TDMA problem exactly
for the whole run, with rounds of unequal length and no reserve. It shares no code with the
policies, and is checked against them on a still world. A deadline "could be met" if the yardstick
can meet it; other seeds are left out. All energy is modelled.

Speed: simulated seconds over wall seconds, with a small update, so that the simulated run is short.
"""

import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import lambertw

import fedjoule
from fedjoule import Scenario
from fedjoule._simulation.world import Conditions, conditions

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.scorecard import Scorecard

WEATHER: dict[str, Any] = {"fading_db": 3.0, "correlation": 0.8, "jitter": 0.1}
SEEDS, COMPARISON_SEEDS = 200, 50


def fleet(**changes: Any) -> Scenario:
    keys = {
        "rounds": 20,
        "local_steps": 25,
        "deadline": "1.5x",
        "flops_per_sample": 6e6,
        "update_size": 4.9e6,
        "bandwidth": 2e6,
        "noise": "-100 dBm",
        "reference_gain": "-30 dB",
        "path_loss_exponent": 3,
        "samples": 1000,
        "flops_per_cycle": 16,
        "max_frequency": 2e9,
        "capacitance": 3e-31,
        "max_power": 2e-3,
    }
    return Scenario.from_arrays(**keys | changes)


FLEETS = {
    "spread": fleet(distance=[100, 133, 167, 200]),
    "near": fleet(distance=[50, 60, 80, 100]),
    "far": fleet(distance=[180, 200, 220, 250]),
    "unlike": fleet(
        distance=[190, 70, 150, 110],
        samples=[600, 1500, 1000, 800],
        max_frequency=[1.2e9, 2.4e9, 2e9, 1.5e9],
        capacitance=[2e-31, 5e-31, 3e-31, 1e-30],
        max_power=[5e-3, 1e-3, 2e-3, 2e-3],
    ),
}


def clairvoyant_joules(scenario: Scenario, future: Iterable[Conditions]) -> float | None:
    """The least energy for cubic devices, or None if late. All rounds share one price of time."""
    devices, channel = scenario.devices, scenario.channel
    gain, slowdown = np.moveaxis(np.array(list(future)), 1, 0)
    cycles = slowdown * scenario.work_samples * devices.flops_per_sample / devices.flops_per_cycle
    effort = (devices.capacitance * cycles**3).sum(axis=1)
    least_training = (cycles / devices.max_frequency_hertz).max(axis=1)
    snr_per_watt = gain / channel.noise_watts
    nats = devices.update_bits * np.log(2) / channel.bandwidth_hertz

    def seconds_and_joules(log_price: float) -> tuple[float, float]:
        price = np.exp(log_price)
        training = np.maximum(least_training, np.cbrt(2 * effort / price))
        best = 1 + lambertw((price * snr_per_watt - 1) / np.e).real
        rate = np.minimum(best, np.log1p(devices.max_power_watts * snr_per_watt))
        joules = (effort / training**2).sum() + (np.expm1(rate) / snr_per_watt * nats / rate).sum()
        return training.sum() + (nats / rate).sum(), joules

    if seconds_and_joules(20)[0] > scenario.deadline_seconds:
        return None
    log_price = brentq(lambda x: seconds_and_joules(x)[0] - scenario.deadline_seconds, -20, 20)
    return seconds_and_joules(log_price)[1]


def trial(scenario: Scenario, seeds: range, **mode: Any) -> list[tuple[bool, float]]:
    """For each seed whose deadline could be met: whether it was, and the relative energy."""
    outcomes = []
    for seed in seeds:
        if best := clairvoyant_joules(scenario, conditions(scenario, seed=seed, **WEATHER)):
            result = fedjoule.simulate(scenario, seed=seed, **WEATHER, **mode)
            outcomes.append((result.met_deadline, result.energy_joules / best))
    return outcomes


def fading(card: Scorecard) -> None:
    reported, unreported, open_loop = [], [], []
    for index, (name, scenario) in enumerate(FLEETS.items()):
        seeds = range(index * SEEDS, (index + 1) * SEEDS)
        outcomes = trial(scenario, seeds)
        note_outcomes(card, f"the {name} fleet", outcomes)
        reported += outcomes
        unreported += trial(scenario, seeds[:COMPARISON_SEEDS], progress_reports=False)
        open_loop += trial(scenario, seeds[:COMPARISON_SEEDS], open_loop=True)
    met, energy = np.mean(reported, axis=0)
    card.at_least(
        f"all fleets: deadlines met, of {len(reported)} that could be", 100 * met, 99, "%"
    )
    card.at_most("all fleets: energy over the clairvoyant's", energy, 1.10, "x")
    note_outcomes(card, "no progress reports", unreported)
    note_outcomes(card, "open loop", open_loop)


def note_outcomes(card: Scorecard, name: str, outcomes: list[tuple[bool, float]]) -> None:
    met, energy = np.mean(outcomes, axis=0)
    card.note(f"{name}: deadlines met, of {len(outcomes)} that could be", 100 * met, "%")
    card.note(f"{name}: energy over the clairvoyant's", energy, "x")


def still_world(card: Scorecard) -> None:
    disagreement = max(
        abs(clairvoyant_joules(s, conditions(s)) / fedjoule.plan(s).energy_joules - 1)
        for s in FLEETS.values()
    )
    card.at_most("still world: the yardstick's distance from joint-tdma", disagreement, 1e-6)
    scenarios = [s.replace(deadline=d) for s in FLEETS.values() for d in ("1.05x", "1.5x", "3x")]
    for policy in ("joint-tdma", "joint-noma"):
        worst = max(
            fedjoule.simulate(s, policy).energy_joules / fedjoule.plan(s, policy).energy_joules
            for s in scenarios
        )
        card.at_most(f"still world: {policy} over its fixed optimum, at worst", worst, 1.05, "x")


def speed(card: Scorecard) -> None:
    distance = np.random.default_rng(0).uniform(50, 200, 1000)
    scenario = fleet(distance=distance, update_size=1e6, rounds=100)
    start = time.perf_counter()
    result = fedjoule.simulate(scenario, **WEATHER)
    seconds = time.perf_counter() - start
    card.note("1,000 devices, 100 rounds: wall time", seconds, "s")
    card.at_least("1,000 devices, 100 rounds: speed", result.duration_seconds / seconds, 1000, "x")


if __name__ == "__main__":
    scorecard = Scorecard()
    fading(scorecard)
    still_world(scorecard)
    speed(scorecard)
    scorecard.finish()
