"""The NOMA planner beside CVXPY with Clarabel, its growth and memory, and its decoding orders.

Fleets are seeded, and differ in gains and CPUs. Band and noise grow with the fleet, so that every
size poses the same kind of problem. Times are CPU times of the whole of `fedjoule.plan`, verifier
included, each on a scenario with nothing cached.

- Speed: five fleets of 14 devices that differ in every parameter, with caps that bind. Against
  each, building the vectorised CVXPY model of the conic solver and one call of Clarabel, which is
  stopped at a CPU limit. A stopped call counts as that limit, so the ratio is then a floor.
- Growth: from 10^4 to 10^6 devices, for each kind of fleet. The sizes take turns, and each figure
  is a ratio of median times. The share of devices at their cap, and the gap to the dual bound, show
  that the caps bind and that the plan is optimal.
- Memory: the peak resident size of a fresh process that makes 10^6 devices and plans them.
- Decoding: the orders and shares of 1,000 devices at full power.
"""

import multiprocessing
import resource
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

import fedjoule
from fedjoule import Scenario
from planner_timing import SIZES, cpu_seconds, measure_growth, measure_memory, planning_seconds

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.scorecard import Scorecard

POLICY = "joint-noma"
CLARABEL_LIMIT_SECONDS = 4


class Kind(NamedTuple):
    """A kind of fleet. Its deadline is `multiple` times NOMA's shortest run."""

    name: str
    multiple: float
    equal_caps: bool = False
    equal_sizes: bool = True
    caps_bind: bool = True
    cap_watts: float = 3e-3


EVERYTHING_UNEQUAL = Kind("unequal caps and sizes", 1.1, equal_sizes=False)
KINDS = (
    Kind("equal caps, loose", 20, equal_caps=True, caps_bind=False),
    Kind("10 mW caps", 1.5, equal_caps=True, equal_sizes=False, caps_bind=False, cap_watts=0.01),
    Kind("equal caps", 1.1, equal_caps=True),
    Kind("unequal caps", 1.1),
    EVERYTHING_UNEQUAL,
)


def make_scenario(count: int, kind: Kind, seed: int = 0) -> Scenario:
    rng = np.random.default_rng([count, seed])
    scenario = Scenario.from_arrays(
        rounds=20,
        local_steps=25,
        deadline="1x",
        flops_per_sample=6e6,
        bandwidth=2e5 * count,
        noise=1e-15 * count,
        update_size=5e6 if kind.equal_sizes else rng.uniform(2e6, 8e6, count),
        samples=rng.integers(500, 2000, count),
        flops_per_cycle=rng.choice([16.0, 32.0], count),
        max_frequency=rng.uniform(2e9, 3e9, count),
        capacitance=rng.uniform(1e-30, 1e-29, count),
        max_power=kind.cap_watts if kind.equal_caps else rng.uniform(1e-3, 1e-2, count),
        gain=1e-3 * rng.uniform(100, 300, count) ** -3,
    )
    shortest = fedjoule.plan(scenario, "min-delay-noma").duration_seconds
    return scenario.replace(deadline=kind.multiple * shortest)


def clarabel_seconds(scenario: Scenario) -> float:
    from fedjoule_plugins._solvers.reference import conic

    def attempt() -> None:
        resource.setrlimit(resource.RLIMIT_CPU, (CLARABEL_LIMIT_SECONDS,) * 2)
        model = conic.ConicProblem(scenario, "noma")
        conic.optimise(model, conic.build(model))

    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    child = multiprocessing.get_context("fork").Process(target=attempt)
    child.start()
    child.join()
    if child.exitcode == 1:
        raise RuntimeError("the CVXPY model raised an error")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def compare_with_clarabel(card: Scorecard) -> None:
    scenarios = [make_scenario(14, EVERYTHING_UNEQUAL, seed) for seed in range(5)]
    ours = np.array([planning_seconds(each, POLICY, 31) for each in scenarios])
    theirs = np.array([clarabel_seconds(each) for each in scenarios])
    card.note("14 devices: CVXPY with Clarabel, median", np.median(theirs) * 1e3, "ms")
    card.note("14 devices: fedjoule.plan, median", np.median(ours) * 1e3, "ms")
    card.note("14 devices: speed-up, median", np.median(theirs / ours), "x")
    card.at_least("14 devices: speed-up, least", (theirs / ours).min(), 200, "x")


def measure_scale(card: Scorecard, kind: Kind) -> None:
    scenarios = [make_scenario(count, kind) for count in SIZES]
    plan = fedjoule.plan(scenarios[-1], POLICY)
    if kind.caps_bind:
        at_cap = plan.power_watts >= plan.scenario.devices.max_power_watts * (1 - 1e-9)
        card.at_least(f"{kind.name}: devices at their cap", 100 * at_cap.mean(), 10, "%")
    gap = 1 - plan.lower_bound_joules / plan.objective_joules
    card.at_most(f"{kind.name}: relative gap to the lower bound", gap, 1e-9)
    measure_growth(card, kind.name, scenarios, POLICY, turns=9)


def measure_decoding(card: Scorecard) -> None:
    plan = fedjoule.plan(make_scenario(1000, EVERYTHING_UNEQUAL), "min-delay-noma")
    card.note("1,000 devices: decoding", cpu_seconds(lambda: plan.decoding) * 1e3, "ms")
    card.at_most("1,000 devices: decoding orders", len(plan.decoding), 1000)


def main() -> None:
    if sys.argv[1:] == ["--plan-a-million"]:
        fedjoule.plan(make_scenario(10**6, EVERYTHING_UNEQUAL), POLICY)
        return
    card = Scorecard()
    measure_memory(card, EVERYTHING_UNEQUAL.name, __file__, "--plan-a-million")
    for kind in KINDS:
        measure_scale(card, kind)
    measure_decoding(card)
    compare_with_clarabel(card)
    card.finish()


if __name__ == "__main__":
    main()
