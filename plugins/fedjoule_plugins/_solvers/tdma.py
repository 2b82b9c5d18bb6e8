"""Exact TDMA plans, from the one price of time at which training and slots fill the period.

At a given price each device's best slot and the fleet's best training time follow directly. Their
sum falls as the price rises, so one root search solves the problem and its Lagrange dual together.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fedjoule import Plan, PolicyError, Scenario
from fedjoule._model import (
    dot,
    has_power_floor,
    require_feasible,
    sending_watts,
    shortest_tdma_run_seconds,
)
from fedjoule_plugins._solvers.compute_cost import ComputeCost
from fedjoule_plugins._solvers.device_cost import charged_idle_watts
from fedjoule_plugins._solvers.slot_cost import SlotCost, Slots

# A search aims this far short of the period, and stops within half of that, so it is never late.
_MARGIN = 2e-12
_MOST_STEPS = 200
# With this many devices, a search on one in `_SAMPLE_STEP` of them gives the first guess.
_SAMPLED_FROM = 50_000
_SAMPLE_STEP = 61
_SAMPLE_TRIALS = 4


class _Round(NamedTuple):
    """The best round at one price."""

    price_watts: float
    training_seconds: float
    slots: Slots

    @property
    def seconds(self) -> float:
        return self.training_seconds + self.slots.total_seconds


def solve_joint(scenario: Scenario) -> Plan:
    return _solve(scenario, fixed_cpu=False)


def solve_comm_only(scenario: Scenario) -> Plan:
    return _solve(scenario, fixed_cpu=True)


def solve_comp_only(scenario: Scenario) -> Plan:
    require_feasible(scenario, shortest_tdma_run_seconds(scenario))
    training = ComputeCost(scenario)
    room_seconds = scenario.period_seconds * (1 - _MARGIN) - float(
        scenario.min_upload_seconds.sum()
    )
    seconds = min(room_seconds, training.seconds_at(charged_idle_watts(scenario)))
    return Plan.build(
        scenario,
        compute_seconds=max(seconds, training.min_seconds),
        power_watts=scenario.devices.max_power_watts,
        upload_seconds=scenario.min_upload_seconds,
    )


def solve_min_delay(scenario: Scenario) -> Plan:
    require_feasible(scenario, shortest_tdma_run_seconds(scenario))
    return Plan.build(
        scenario,
        power_watts=scenario.devices.max_power_watts,
        upload_seconds=scenario.min_upload_seconds,
    )


def solve_priced(scenario: Scenario, time_price_watts: float) -> Plan:
    """Minimise the objective + price × duration, within the deadline."""
    return _solve(scenario, fixed_cpu=False, own_price_watts=time_price_watts)


def _solve(scenario: Scenario, *, fixed_cpu: bool, own_price_watts: float = 0.0) -> Plan:
    require_feasible(scenario, shortest_tdma_run_seconds(scenario))
    devices, idle_watts = scenario.devices, charged_idle_watts(scenario)
    training, uploads = ComputeCost(scenario), SlotCost(scenario)
    search = _Search(training, uploads, scenario.period_seconds, idle_watts + own_price_watts)
    best = search.flat_out(fixed_cpu) or (search.fixed_training() if fixed_cpu else search.joint())
    power = np.minimum(uploads.power_watts(best.slots.seconds), devices.max_power_watts)
    if has_power_floor(devices):
        power = np.maximum(power, devices.min_power_watts)
    bound_joules = deadline_watts = None
    if not own_price_watts:
        deadline_watts = best.price_watts - idle_watts
    if not (fixed_cpu or own_price_watts):
        # The dual function: the least of objective + price × overrun, which `best` attains.
        costs = (
            training.joules(best.training_seconds)
            + dot(sending_watts(devices, power), best.slots.seconds)
            + idle_watts * best.seconds
        )
        period_seconds = max(scenario.period_seconds, best.seconds) * (1 + _MARGIN)
        overrun_joules = (best.price_watts - idle_watts) * (best.seconds - period_seconds)
        bound_joules = scenario.rounds * (costs * (1 - _MARGIN) + overrun_joules)
    return Plan.build(
        scenario,
        compute_seconds=None if fixed_cpu else best.training_seconds,
        power_watts=power,
        upload_seconds=best.slots.seconds,
        lower_bound_joules=bound_joules,
        time_price_watts=deadline_watts,
    )


class _Search:
    """Finds the least price, from `floor_watts` up, at which a round fits the period."""

    def __init__(
        self, training: ComputeCost, uploads: SlotCost, period_seconds: float, floor_watts: float
    ) -> None:
        self._training, self._uploads, self._floor_watts = training, uploads, floor_watts
        self._aim_seconds = period_seconds * (1 - _MARGIN)
        self._room_seconds = self._aim_seconds - uploads.min_total_seconds

    def flat_out(self, fixed_cpu: bool) -> _Round | None:
        """The only round there is, if the period leaves no slack."""
        training, uploads = self._training, self._uploads
        if self._room_seconds > training.min_seconds:
            return None
        cpu_watts = 0.0 if fixed_cpu else training.price_after(training.min_seconds)
        price = max(uploads.flat_out_price_watts(), cpu_watts, self._floor_watts)
        slots = Slots(uploads.min_seconds, uploads.min_total_seconds, 0.0)
        return _Round(price, training.min_seconds, slots)

    def fixed_training(self) -> _Round:
        seconds = self._training.min_seconds
        return self._at_floor(seconds) or self._on_knot(seconds, self._floor_watts, math.inf)

    def joint(self) -> _Round:
        """Bisect over the corners of the training cost; between two of them all is smooth."""
        training, knots = self._training, self._training.knot_seconds
        floor_seconds = training.seconds_at(self._floor_watts)
        if unhurried := self._at_floor(floor_seconds):
            return unhurried

        # In the order of falling price, corner 2i is the price after knot i, and corner 2i + 1
        # the price before knot i + 1.
        def corner(index: int) -> tuple[float, float]:
            seconds = float(knots[(index + 1) // 2])
            return training.price_on(index // 2, seconds), seconds

        def overruns(index: int) -> bool:
            price, seconds = corner(index)
            if price <= self._floor_watts or seconds >= self._room_seconds:
                return True
            return seconds + self._uploads.at(price).total_seconds > self._aim_seconds

        corners = 2 * len(knots) - 1
        first = bisect_left(range(corners), True, key=overruns)
        if first % 2 == 0:
            price, seconds = corner(first)
            high_watts = corner(first - 1)[0] if first else math.inf
            return self._on_knot(seconds, max(price, self._floor_watts), high_watts)
        end_seconds = corner(first)[1] if first < corners else math.inf
        return self._on_piece(first // 2, min(end_seconds, floor_seconds, self._room_seconds))

    def _at_floor(self, training_seconds: float) -> _Round | None:
        """The round that would be chosen with no deadline, if it meets the deadline anyway."""
        sending_is_free = self._floor_watts == 0 and self._uploads.is_free_for_some
        if sending_is_free or training_seconds > self._room_seconds:
            return None
        best = _Round(self._floor_watts, training_seconds, self._uploads.at(self._floor_watts))
        return best if best.seconds <= self._aim_seconds else None

    def _on_knot(self, training_seconds: float, low_watts: float, high_watts: float) -> _Round:
        """Training stays put while the price moves, so the unknown is the price."""
        uploads, circuit_watts = self._uploads, self._uploads.least_circuit_watts
        if high_watts == math.inf:
            # A little more, so that the table's last digits cannot leave a device short of its cap.
            high_watts = (max(uploads.flat_out_price_watts(), low_watts) + circuit_watts) * 1.001
        room_seconds = self._aim_seconds - training_seconds

        def evaluate(watts: float) -> tuple[_Round, float]:
            price = max(watts - circuit_watts, low_watts)
            slots = uploads.at(price)
            elasticity = slots.seconds_per_watt * watts / slots.total_seconds
            step = _newton_step(slots.total_seconds / room_seconds, elasticity)
            return _Round(price, training_seconds, slots), step

        tight, loose = high_watts + circuit_watts, low_watts + circuit_watts
        return self._root(evaluate, loose or tight / 1e3, fits=tight, overruns=loose)

    def _on_piece(self, piece: int, end_seconds: float) -> _Round:
        """The price may hardly move while training does, so the unknown is the training time."""
        training = self._training

        def evaluate(seconds: float, uploads: SlotCost = self._uploads) -> tuple[_Round, float]:
            price = max(training.price_on(piece, seconds), self._floor_watts)
            best = _Round(price, seconds, uploads.at(price))
            cubic_watts = price - float(training.linear_watts[piece])
            elasticity = (seconds - 3 * cubic_watts * best.slots.seconds_per_watt) / best.seconds
            return best, _newton_step(best.seconds / self._aim_seconds, elasticity)

        start_seconds = float(training.knot_seconds[piece])
        # The corner has often just been tried, so a first step from there is free.
        guess = start_seconds
        if len(self._uploads.min_seconds) >= _SAMPLED_FROM and end_seconds > 2 * start_seconds:
            sample = self._uploads.sample(_SAMPLE_STEP)
            for _ in range(_SAMPLE_TRIALS):
                guess *= math.exp(evaluate(guess, sample)[1])
                guess = min(max(guess, start_seconds), end_seconds)
        return self._root(evaluate, guess, fits=start_seconds, overruns=end_seconds)

    def _root(
        self,
        evaluate: Callable[[float], tuple[_Round, float]],
        guess: float,
        *,
        fits: float,
        overruns: float,
    ) -> _Round:
        """Newton's method in logarithms, where the curves are nearly straight, in a bracket."""
        last_step = math.inf
        for _ in range(_MOST_STEPS):
            best, step = evaluate(guess)
            overrun = best.seconds / self._aim_seconds - 1
            if abs(overrun) <= _MARGIN / 2:
                return best
            fits, overruns = (fits, guess) if overrun > 0 else (guess, overruns)
            target = guess * math.exp(step)
            if not min(fits, overruns) < target < max(fits, overruns) or abs(step) > last_step:
                target = math.sqrt(fits * overruns) or fits / 1e3
            last_step, guess = abs(math.log(target / guess)), target
        raise PolicyError("the search for the price of time did not converge")


def _newton_step(ratio: float, elasticity: float) -> float:
    """The change in the unknown's logarithm that would bring `ratio` to 1."""
    step = -math.log(ratio) / elasticity if elasticity else math.inf
    return max(-100.0, min(step, 100.0))
