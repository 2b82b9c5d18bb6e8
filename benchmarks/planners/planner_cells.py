"""Many cells beside one: 1,000 cells of 100 devices, over one cell of the same 100,000.

Fleets are seeded, and their devices differ. A cell's band and noise grow with its devices, so that
both sides pose the same kind of problem. Devices are dealt out to the cells at random, and each
cell has a channel of its own. Times are CPU times of the whole of `fedjoule.plan`, verifier
included, each on a scenario with nothing cached. The two sides take turns.

- Ratio: for each policy and kind of fleet. The gap to the bound shows that a plan is optimal.
- Growth: from 1,000 to 10,000 cells of 100, with one device in a hundred on a wire.
"""

import statistics
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import fedjoule
from fedjoule import Scenario
from fedjoule._extensions.discovery import load_policy
from planner_timing import planning_seconds

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.scorecard import Scorecard

CELL_SIZE = 100
BOARDS = ("raspberry-pi-4", "raspberry-pi-5", "jetson-nano")


class Kind(NamedTuple):
    """A kind of fleet. Its deadline is `multiple` times the policy's own shortest run."""

    name: str
    multiple: float
    has_boards: bool = False
    objective: str = "above-idle"


LOOSE = Kind("cubic CPUs, loose deadline", 3)
KINDS = (
    LOOSE,
    Kind("cubic CPUs, power caps that bind", 1.1),
    Kind("boards", 1.1, has_boards=True),
    Kind("boards, total energy", 1.5, has_boards=True, objective="total"),
)


def make_scenario(devices: int, cells: int, kind: Kind, policy: str, wired: int = 0) -> Scenario:
    rng, size = np.random.default_rng(devices), devices // cells
    keys: dict[str, Any] = {
        "samples": rng.integers(500, 2000, devices),
        "update_size": rng.uniform(2e6, 8e6, devices),
        "max_power": rng.uniform(1e-3, 1e-2, devices),
        "gain": 1e-3 * rng.uniform(100, 300, devices) ** -3,
    }
    if kind.has_boards:
        keys |= {"board": rng.choice(BOARDS, devices).tolist(), "circuit_power": 0.02}
    else:
        keys |= {
            "flops_per_sample": 6e6,
            "flops_per_cycle": rng.choice([16.0, 32.0], devices),
            "max_frequency": rng.uniform(2e9, 3e9, devices),
            "capacitance": rng.uniform(1e-30, 1e-29, devices),
        }
    if cells == 1:
        keys |= {"bandwidth": 2e5 * size, "noise": 1e-15 * size}
    else:
        keys["cells"] = {
            f"cell-{number}": {"bandwidth": 2e5 * size * band, "noise": 1e-15 * size * noise}
            for number, (band, noise) in enumerate(rng.uniform(0.8, 1.2, (cells, 2)).tolist())
        }
        keys["cell"] = [f"cell-{row % cells}" for row in rng.permutation(devices).tolist()]
    if wired:
        keys["link"] = ["wired"] * wired + [None] * (devices - wired)
        keys["max_rate"] = np.where(np.arange(devices) < wired, 940e6, np.nan)
    scenario = Scenario.from_arrays(
        rounds=20, local_steps=25, deadline="1x", objective=kind.objective, **keys
    )
    shortest = load_policy(policy).min_duration_seconds(scenario) or 0.0
    return scenario.replace(deadline=kind.multiple * shortest)


def median_seconds(scenarios: list[Scenario], policy: str, turns: int) -> list[float]:
    times = [[planning_seconds(each, policy, 1) for each in scenarios] for _ in range(turns)]
    return list(map(statistics.median, zip(*times, strict=True)))


def compare(card: Scorecard, policy: str, kind: Kind, turns: int) -> None:
    name, devices = f"{policy}, {kind.name}", 1000 * CELL_SIZE
    scenarios = [make_scenario(devices, cells, kind, policy) for cells in (1, 1000)]
    one, many = median_seconds(scenarios, policy, turns)
    card.note(f"{name}: 1,000 cells", many * 1e3, "ms")
    card.at_most(f"{name}: over one cell", many / one, 3, "x")
    plan = fedjoule.plan(scenarios[1], policy)
    gap = 1 - (plan.lower_bound_joules or 0.0) / plan.objective_joules
    card.at_most(f"{name}: relative gap to the lower bound", gap, 1e-8)


def measure_growth(card: Scorecard, policy: str) -> None:
    scenarios = [
        make_scenario(cells * CELL_SIZE, cells, LOOSE, policy, wired=cells)
        for cells in (1000, 10_000)
    ]
    few, many = median_seconds(scenarios, policy, 3)
    card.note(f"{policy}: 10,000 cells", many * 1e3, "ms")
    card.at_most(f"{policy}: time from 1,000 to 10,000 cells", many / few, 15, "x")


def main() -> None:
    card = Scorecard()
    for policy in ("joint-tdma", "joint-noma"):
        for kind in KINDS:
            compare(card, policy, kind, turns=5)
    compare(card, "joint-fdma", LOOSE, turns=1)
    for policy in ("joint-tdma", "joint-noma"):
        measure_growth(card, policy)
    card.finish()


if __name__ == "__main__":
    main()
