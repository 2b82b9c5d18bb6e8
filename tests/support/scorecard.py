"""Print each figure beside its target, and exit with 1 if any is missed."""

import statistics
import sys
import time
from collections.abc import Callable
from typing import NoReturn


class Scorecard:
    def __init__(self) -> None:
        self._missed = 0

    def note(self, name: str, value: float, unit: str = "") -> None:
        print(f"{name:<68}{value:>12.4g} {unit}", flush=True)

    def at_least(self, name: str, value: float, target: float, unit: str = "") -> None:
        self._judge(name, value, unit, value >= target, f"at least {target:g}")

    def at_most(self, name: str, value: float, target: float, unit: str = "") -> None:
        self._judge(name, value, unit, value <= target, f"at most {target:g}")

    def finish(self) -> NoReturn:
        sys.exit(1 if self._missed else 0)

    def _judge(self, name: str, value: float, unit: str, met: bool, target: str) -> None:
        self._missed += not met
        self.note(name, value, f"{unit:<4} {target}: {'met' if met else 'MISSED'}")


def median_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)
