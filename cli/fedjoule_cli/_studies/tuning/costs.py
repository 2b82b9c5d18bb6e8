"""The modelled energy of each (M, N), within one deadline."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import fedjoule
from fedjoule import InfeasibleError, Scenario

# A real run needs a reserve, so a choice may take at most this share of the deadline, flat out.
_USABLE_SHARE = 0.95


class Cost(NamedTuple):
    """`joules` is the scenario's objective, and the other two are the main parts of it."""

    joules: float
    compute_joules: float
    upload_joules: float


class Costs:
    def __init__(self, scenario: Scenario, policy: str, overhead_seconds: float = 0.0) -> None:
        # A deadline such as "1.5x" would grow with the work, and then bind nothing.
        self._scenario = replace(scenario, deadline_multiple=None)
        self._policy, self._overhead_seconds = policy, overhead_seconds
        self._known: dict[tuple[int, int], Cost | InfeasibleError] = {}

    def scenario(self, rounds: int, local_steps: int) -> Scenario:
        return replace(self._scenario, rounds=rounds, local_steps=local_steps)

    def of(self, rounds: int, local_steps: int) -> Cost | None:
        """None if it cannot meet the deadline."""
        cost = self._cost(rounds, local_steps)
        return cost if isinstance(cost, Cost) else None

    def joules(self, rounds: int, local_steps: int) -> float:
        cost = self.of(rounds, local_steps)
        return cost.joules if cost else float("inf")

    def most_rounds(self, local_steps: int, limit: int, below_joules: float = float("inf")) -> int:
        """The most rounds that meet the deadline on less than this energy; perhaps 0."""
        return _last(limit, lambda rounds: self.joules(rounds, local_steps) < below_joules)

    def most_steps(self, limit: int) -> int:
        """Raises `InfeasibleError` if not even one step of one round fits."""
        if isinstance(error := self._cost(1, 1), InfeasibleError):
            raise InfeasibleError(
                f"not even one round of one local step fits: {error}", error.min_duration_seconds
            )
        return _last(limit, lambda steps: self.of(1, steps) is not None)

    def _cost(self, rounds: int, local_steps: int) -> Cost | InfeasibleError:
        if (rounds, local_steps) not in self._known:
            try:
                self._known[rounds, local_steps] = self._plan(rounds, local_steps)
            except InfeasibleError as error:
                self._known[rounds, local_steps] = error.with_traceback(None)
        return self._known[rounds, local_steps]

    def _plan(self, rounds: int, local_steps: int) -> Cost:
        job, gaps_seconds = self.scenario(rounds, local_steps), rounds * self._overhead_seconds
        deadline_seconds = job.deadline_seconds
        if gaps_seconds >= deadline_seconds:
            raise InfeasibleError("--overhead takes the whole deadline.")
        job = replace(job, deadline_seconds=deadline_seconds - gaps_seconds)
        plan = fedjoule.plan(job, self._policy)
        needed_seconds = ((plan.min_duration_seconds or 0.0) + gaps_seconds) / _USABLE_SHARE
        if needed_seconds > deadline_seconds:
            raise InfeasibleError(
                f"with a reserve of {1 - _USABLE_SHARE:.0%} it needs {needed_seconds:.4g} s.",
                needed_seconds,
            )
        idle_watts = float(job.devices.idle_power_watts.sum()) * (job.objective == "total")
        joules = plan.objective_joules + idle_watts * gaps_seconds
        return Cost(joules, plan.compute_joules, plan.upload_joules)


def _last(limit: int, holds: Callable[[int], bool]) -> int:
    """The last of 1..limit for which `holds`, given that it holds for all before that."""
    return bisect_left(range(1, limit + 1), True, key=lambda number: not holds(number))
