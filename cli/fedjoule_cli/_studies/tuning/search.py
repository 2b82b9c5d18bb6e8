"""Choose which runs to train, and settle on an (M, N).

One run of an N shows the accuracy of every M up to its length, and the planner gives any energy
for free. So a run stops at the target, or at the round where it could no longer be the cheapest.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from fedjoule import InputError
from fedjoule_cli._studies.tuning.costs import Costs
from fedjoule_cli._studies.tuning.forecast import Forecast
from fedjoule_cli._studies.tuning.trial import Order, Trainer, Trial

# The search ends when no untried N is expected to save this share of the energy.
_WORTHWHILE_SAVING = 0.004
_QUANTILES = [NormalDist().inv_cdf((rank + 0.5) / 40) for rank in range(40)]
_MOST_CANDIDATES = 128
# How many more rounds to try, when a run of the chosen length falls short of a longer one's curve.
_GROWTH = 1.2


@dataclass(frozen=True, kw_only=True)
class Goal:
    accuracy: float
    first_steps: int
    max_steps: int
    max_rounds: int
    max_trials: int
    # The search uses the first. The choice must hold for all.
    seeds: list[int]


class Choice(NamedTuple):
    rounds: int
    local_steps: int
    # The lowest over the seeds.
    accuracy: float


class Search:
    def __init__(self, goal: Goal, costs: Costs, train: Trainer) -> None:
        self.goal, self.costs, self._train = goal, costs, train
        # One for each N that was tried, and then the runs that checked a choice.
        self.trials: dict[int, Trial] = {}
        self.checks: list[Trial] = []
        most = costs.most_steps(goal.max_steps)
        spread = np.geomspace(1, most, _MOST_CANDIDATES).round().astype(int).tolist()
        self.candidates: list[int] = sorted({*spread, *range(1, min(most, _MOST_CANDIDATES) + 1)})

    @property
    def steps_trained(self) -> int:
        """The local steps that a device has taken, over all runs."""
        runs = (*self.trials.values(), *self.checks)
        return sum(each.rounds_trained * each.order.local_steps for each in runs)

    def run(self) -> Choice | None:
        """The cheapest choice that reached the target in a run of exactly its length."""
        goal = self.goal
        steps: int | None = min(goal.first_steps, self.candidates[-1])
        while steps and len(self.trials) < goal.max_trials:
            rounds = self.costs.most_rounds(steps, goal.max_rounds, self._least_joules())
            self.trials[steps] = self._train(Order(steps, rounds, goal.seeds[0], goal.accuracy))
            self._refuse_a_percentage(self.trials[steps])
            steps = self._most_promising() if self.rounds_needed() else self._least_known()
        return self._settle()

    def rounds_needed(self) -> dict[int, int]:
        """By N, for the trials that reached the target."""
        found = {n: trial.first_round_at(self.goal.accuracy) for n, trial in self.trials.items()}
        return {steps: rounds for steps, rounds in found.items() if rounds}

    def forecast(self) -> Forecast:
        return Forecast(list(self.trials.values()), self.goal.accuracy)

    def nearest_miss(self) -> Choice | None:
        """The most accurate run that fell short, and of equals the cheapest."""
        if self.checks:
            exact = (each for each in self.checks if each.order.enough is None)
            points = [(t, t.order.rounds) for t in exact if t.order.rounds in t.accuracies]
        else:
            points = [(t, rounds) for t in self.trials.values() for rounds in t.accuracies]
        choices = [Choice(m, t.order.local_steps, t.accuracies[m]) for t, m in points]
        return max(
            (choice for choice in choices if choice.accuracy < self.goal.accuracy),
            key=lambda each: (each.accuracy, -self.costs.joules(each.rounds, each.local_steps)),
            default=None,
        )

    def _refuse_a_percentage(self, trial: Trial) -> None:
        target, best = self.goal.accuracy, trial.best_accuracy
        if len(self.trials) == 1 and best is not None and best <= 1 < target / 10:
            raise InputError(
                f"--target is {target:g}, but the app's accuracy is a share, which came to "
                f"{best:.3g}. Give {target / 100:g} or {target:g}%."
            )

    def _least_joules(self) -> float:
        needed = self.rounds_needed().items()
        return min((self.costs.joules(rounds, steps) for steps, rounds in needed), default=math.inf)

    def _untried(self) -> list[int]:
        return [steps for steps in self.candidates if steps not in self.trials]

    def _most_promising(self) -> int | None:
        forecast, least_joules = self.forecast(), self._least_joules()

        def expected_saving(steps: int) -> float:
            belief, saved_joules = forecast.log_rounds(steps), 0.0
            for quantile in _QUANTILES:
                rounds = math.ceil(math.exp(belief.mean + quantile * belief.stdev))
                joules = self.costs.joules(rounds, steps)
                if rounds > self.goal.max_rounds or joules >= least_joules:
                    break
                saved_joules += least_joules - joules
            return saved_joules and saved_joules / least_joules / len(_QUANTILES)

        savings = {steps: expected_saving(steps) for steps in self._untried()}
        best = max(savings, key=savings.__getitem__, default=None)
        return best if best and savings[best] >= _WORTHWHILE_SAVING else None

    def _least_known(self) -> int | None:
        """While nothing reaches the target: move out from the most accurate N by doubling, and
        then fill in the gaps beside it."""

        def accuracy(steps: int) -> tuple[float, int]:
            found = self.trials[steps].best_accuracy
            return -math.inf if found is None else found, -steps

        leader = max(self.trials, key=accuracy)
        if self.trials[leader].best_accuracy is None and 1 not in self.trials:
            # Every trial has failed. A single step shows whether the app trains at all.
            return 1
        for ratio in (2.0, 1.2):
            apart = [
                steps
                for steps in self._untried()
                if all(max(steps, tried) >= ratio * min(steps, tried) for tried in self.trials)
                and (ratio == 2 or max(steps, leader) < 2 * min(steps, leader))
            ]
            if apart:
                return min(apart, key=lambda steps: (abs(math.log(steps / leader)), -steps))
        return None

    def _settle(self) -> Choice | None:
        """An app's schedule may depend on its count of rounds, and another seed may need more."""
        needed = self.rounds_needed()
        while needed:
            steps = min(needed, key=lambda steps: self.costs.joules(needed[steps], steps))
            rounds, accuracies = needed.pop(steps), []
            for seed in self.goal.seeds:
                accuracies.append(self._final_accuracy(Order(steps, rounds, seed)))
                if accuracies[-1] < self.goal.accuracy:
                    if more := self._more_rounds(Order(steps, rounds, seed)):
                        needed[steps] = more
                    break
            else:
                return Choice(rounds, steps, min(accuracies))
        return None

    def _final_accuracy(self, order: Order) -> float:
        trial = self.trials[order.local_steps]
        if trial.order._replace(enough=None) != order or trial.rounds_trained != order.rounds:
            self.checks.append(trial := self._train(order))
        if trial.failure or not trial.accuracies:
            return -math.inf
        return trial.accuracies[max(trial.accuracies)]

    def _more_rounds(self, missed: Order) -> int | None:
        steps, target = missed.local_steps, self.goal.accuracy
        most = self.costs.most_rounds(steps, self.goal.max_rounds)
        if missed.rounds >= most:
            return None
        open_ended = missed._replace(rounds=most, enough=target)
        if missed.seed != self.goal.seeds[0] and all(t.order != open_ended for t in self.checks):
            self.checks.append(trial := self._train(open_ended))
            if (rounds := trial.first_round_at(target)) is None or rounds > missed.rounds:
                return rounds
        return min(math.ceil(_GROWTH * missed.rounds), most)
