"""Timing and memory of the whole of `fedjoule.plan`, for the planner's benchmarks."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import fedjoule
from fedjoule import Scenario

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.scorecard import Scorecard

SIZES = (10**4, 10**5, 10**6)


def cpu_seconds(work: Callable[..., object], *arguments: object) -> float:
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def planning_seconds(scenario: Scenario, policy: str, repeats: int) -> float:
    """The median, each time on a copy with nothing cached."""
    uncached = (replace(scenario, devices=replace(scenario.devices)) for _ in range(repeats))
    return statistics.median(cpu_seconds(fedjoule.plan, each, policy) for each in uncached)


def measure_growth(
    card: Scorecard, name: str, scenarios: list[Scenario], policy: str, turns: int
) -> None:
    """The `SIZES` take turns, so that a drift in the machine's speed touches all alike.

    A turn is the median of three plans, so that a small fleet is not timed on a cold cache.
    """
    times = [[planning_seconds(each, policy, 3) for each in scenarios] for _ in range(turns)]
    seconds = dict(zip(SIZES, map(statistics.median, zip(*times, strict=True)), strict=True))
    for count in SIZES[1:]:
        card.note(f"{name}: {count:,} devices", seconds[count] * 1e3, "ms")
        growth = seconds[count] / seconds[count // 10]
        most = 13 if count == SIZES[-1] else 15
        card.at_most(f"{name}: time from {count // 10:,} to {count:,}", growth, most, "x")


def measure_memory(card: Scorecard, name: str, *command: str) -> None:
    """Call this before making large fleets: a child's peak starts at its parent's size."""
    with subprocess.Popen([sys.executable, *command]) as child:
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{name}: planning a million devices failed")
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    card.at_most(f"{name}: peak memory with 1,000,000 devices", peak_bytes / 1e6, 1000, "MB")
