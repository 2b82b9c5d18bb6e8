"""`pipelined-tdma` and `joint-fdma`: how near the best they are, and how fast.

Accuracy is measured on the seeded fleets of the tests: cubic, measured and mixed, under both
objectives, half of them with gains up to 60 dB apart.

- Orders: the plan over the best of all orders, each solved in full, for 2 to 6 devices. Half of the
  deadlines are close to the shortest pipelined run. Clarabel checks the times of the order chosen.
- Plain TDMA: the plan over that of `joint-tdma`, for 1 to 1,000 devices.
- Speed: the whole of `fedjoule.plan` on 1,000 devices, beside the CVXPY model of plain TDMA in
  planner_tdma.py on the same fleet. The two take turns; the figure is a ratio of median CPU times.
- FDMA: the plan beside a convex model in CVXPY with Clarabel, for 1 to 20 devices.
"""

import statistics
import sys
from pathlib import Path

import fedjoule
from fedjoule import Scenario
from planner_tdma import make_scenario, solve_with_cvxpy
from planner_timing import cpu_seconds, planning_seconds

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.planning.general_solvers import fdma_joules, pipelined_joules
from support.planning.wide_scenarios import any_scenario, at_multiple, best_order_joules
from support.scorecard import Scorecard

PIPELINED, FDMA = "pipelined-tdma", "joint-fdma"


def joules(scenario: Scenario, policy: str) -> float:
    return fedjoule.plan(scenario, policy).objective_joules


def report_agreement(card: Scorecard, name: str, pairs: list[tuple[float, float | None]]) -> None:
    errors = [abs(ours / theirs - 1) for ours, theirs in pairs if theirs is not None]
    card.note(f"{name}: fleets that Clarabel solved, of {len(pairs)}", len(errors))
    card.at_most(f"{name}: worst relative difference from Clarabel", max(errors), 1e-4)


def compare_orders(card: Scorecard) -> None:
    ratios, pairs = [], []
    for count in range(2, 7):
        for seed in range(96):
            scenario = any_scenario(seed, count)
            if seed >= 48:
                scenario = at_multiple(scenario, PIPELINED, 1.05)
            plan = fedjoule.plan(scenario, PIPELINED)
            ratios.append(plan.objective_joules / best_order_joules(scenario))
            order = plan.upload_start_seconds.argsort()
            pairs.append((plan.objective_joules, pipelined_joules(scenario, order)))
    name = f"pipelined over the best of all orders, worst of {len(ratios)} fleets"
    card.at_most(name, max(ratios), 1.01, "x")
    report_agreement(card, "pipelined", pairs)


def compare_with_plain_tdma(card: Scorecard) -> None:
    fleets = [any_scenario(seed, count) for count in (1, 3, 10, 50, 1000) for seed in range(24)]
    ratios = [joules(each, PIPELINED) / joules(each, "joint-tdma") for each in fleets]
    card.at_most(f"pipelined over joint-tdma, worst of {len(ratios)} fleets", max(ratios), 1, "x")
    for count in (5, 10, 50):
        fleet = make_scenario(count).replace(deadline="1.3x")
        ratio = joules(fleet, PIPELINED) / joules(fleet, "joint-tdma")
        card.note(f"pipelined over joint-tdma, {count} cubic devices at 1.3x", ratio, "x")


def compare_speed(card: Scorecard) -> None:
    scenario = make_scenario(1000)
    turns = [
        (
            cpu_seconds(solve_with_cvxpy, scenario),
            planning_seconds(scenario, PIPELINED, 3),
            planning_seconds(scenario, FDMA, 3),
        )
        for _ in range(11)
    ]
    theirs, pipelined, fdma = (statistics.median(times) for times in zip(*turns, strict=True))
    card.note("1,000 devices: plain TDMA in CVXPY with Clarabel", theirs * 1e3, "ms")
    card.note("1,000 devices: joint-fdma", fdma * 1e3, "ms")
    card.note("1,000 devices: pipelined-tdma", pipelined * 1e3, "ms")
    card.at_most("1,000 devices: pipelined-tdma over Clarabel", pipelined / theirs, 1, "x")


def compare_fdma(card: Scorecard) -> None:
    fleets = [any_scenario(seed, count) for count in (1, 2, 4, 8, 20) for seed in range(48)]
    report_agreement(card, "FDMA", [(joules(each, FDMA), fdma_joules(each)) for each in fleets])


def main() -> None:
    card = Scorecard()
    compare_speed(card)
    compare_orders(card)
    compare_with_plain_tdma(card)
    compare_fdma(card)
    card.finish()


if __name__ == "__main__":
    main()
