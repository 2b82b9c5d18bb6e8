"""The TDMA planner beside CVXPY with Clarabel, and its growth and memory.

Fleets are seeded and differ in every parameter; the deadline is 1.5 times the shortest run.

- Speed: the whole of `fedjoule.plan`, verifier included, each time on a scenario with nothing
  cached. Against it, building and solving one vectorised CVXPY model with exponential cones, scaled
  so that Clarabel converges. The two take turns, and each figure is a ratio of median CPU times.
  The energies must agree.
- Growth: the same timing from 10^4 to 10^6 devices, with cubic CPUs and with measured tables of
  four operating points, each device's its own.
- Memory: the peak resident size of a fresh process that makes 10^6 devices and plans them.
"""

import statistics
import sys
from pathlib import Path

import numpy as np

import fedjoule
from fedjoule import Scenario
from planner_timing import SIZES, cpu_seconds, measure_growth, measure_memory, planning_seconds

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.scorecard import Scorecard

POLICY = "joint-tdma"


def make_scenario(count: int) -> Scenario:
    rng = np.random.default_rng(count)
    return Scenario.from_arrays(
        rounds=20,
        local_steps=25,
        deadline="1.5x",
        flops_per_sample=6e6,
        bandwidth=2e6,
        noise="-100 dBm",
        update_size=rng.uniform(2e6, 8e6, count),
        samples=rng.integers(500, 2000, count),
        flops_per_cycle=rng.choice([8.0, 16.0, 32.0], count),
        max_frequency=rng.uniform(1e9, 3e9, count),
        capacitance=rng.uniform(1e-31, 1e-30, count),
        max_power=rng.uniform(1e-3, 1e-2, count),
        gain=1e-3 * rng.uniform(50, 300, count) ** -3,
    )


def make_measured_scenario(count: int) -> Scenario:
    scenario, rng = make_scenario(count), np.random.default_rng(count)
    clock, points = np.array([0.4, 0.6, 0.8, 1.0]), rng.uniform(0.95, 1.05, (count, 4, 3))
    points[:, :, 0] = 2e9 * clock
    points[:, :, 1] *= 2 + 5 * clock**2
    points[:, :, 2] *= rng.uniform(3000, 4000, (count, 1)) * clock**0.8
    cubic = ("flops_per_sample", "flops_per_cycle", "max_frequency_hertz", "capacitance")
    return scenario.with_devices(
        scenario.devices.with_columns(
            operating_points=points, idle_power_watts=2.0, **dict.fromkeys(cubic, np.nan)
        )
    )


FLEETS = {"cubic": make_scenario, "measured": make_measured_scenario}


def solve_with_cvxpy(scenario: Scenario) -> float:
    import cvxpy as cp

    devices, channel = scenario.devices, scenario.channel
    cycles = scenario.work_samples * devices.flops_per_sample / devices.flops_per_cycle
    least_training = scenario.min_compute_seconds.max()
    nats = devices.update_bits * np.log(2) / channel.bandwidth_hertz
    watts_per_snr = channel.noise_watts / devices.gain
    joule = (devices.max_power_watts * scenario.min_upload_seconds).mean()

    stretch, slots, spent = cp.Variable(), cp.Variable(len(devices)), cp.Variable(len(devices))
    training_joules = (devices.capacitance * cycles**3).sum() / least_training**2
    objective = training_joules / joule * cp.power(stretch, -2)
    objective += (watts_per_snr / joule) @ (spent - slots)
    constraints = [
        cp.ExpCone(nats, slots, spent),
        stretch >= 1,
        slots >= scenario.min_upload_seconds,
        least_training * stretch + cp.sum(slots) <= scenario.period_seconds,
    ]
    problem = cp.Problem(cp.Minimize(objective), constraints)
    return float(scenario.rounds * joule * problem.solve(solver=cp.CLARABEL))


def compare_with_cvxpy(card: Scorecard, count: int, target: float) -> None:
    scenario = make_scenario(count)
    error = abs(solve_with_cvxpy(scenario) / fedjoule.plan(scenario).energy_joules - 1)
    turns = [
        (cpu_seconds(solve_with_cvxpy, scenario), planning_seconds(scenario, POLICY, 21))
        for _ in range(5)
    ]
    theirs, ours = (statistics.median(times) for times in zip(*turns, strict=True))
    card.note(f"{count:,} devices: CVXPY with Clarabel", theirs * 1e3, "ms")
    card.note(f"{count:,} devices: fedjoule.plan", ours * 1e3, "ms")
    card.at_most(f"{count:,} devices: relative difference in energy", error, 1e-6)
    card.at_least(f"{count:,} devices: speed-up", theirs / ours, target, "x")


def main() -> None:
    if sys.argv[1:2] == ["--plan-a-million"]:
        fedjoule.plan(FLEETS[sys.argv[2]](10**6), POLICY)
        return
    card = Scorecard()
    for name in FLEETS:
        measure_memory(card, name, __file__, "--plan-a-million", name)
    for name, make in FLEETS.items():
        measure_growth(card, name, [make(count) for count in SIZES], POLICY, turns=15)
    compare_with_cvxpy(card, 1_000, target=60)
    compare_with_cvxpy(card, 10_000, target=150)
    card.finish()


if __name__ == "__main__":
    main()
