"""Pipelined TDMA for fixed slot orders, by a primal-dual interior-point method.

A round is a chain: start₁, slot₁, start₂, slot₂, …, end, where each start plus its slot is the next
start. Every link has a convex cost of its own length, and is its minimum plus some bounded pieces:
one for each edge of a measured CPU's hull, and otherwise just one. Newton's system is then
tridiagonal, so a step takes linear time, and many orders are solved in one call of LAPACK.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgtsv

from fedjoule import PolicyError, Scenario
from fedjoule._types import Floats, Indices
from fedjoule_plugins._solvers.device_cost import (
    TrainingCost,
    UploadCost,
    charged_idle_watts,
    longest_slot_seconds,
)

_MAX_STEPS = 200
# The method needs an interior, so it gets this share of the period as slack at the least.
_LEAST_SLACK = 1e-11
_LEAST_ROOM = 1e-10
_TO_BOUNDARY = 0.995
_SIDES = np.array([1.0, -1.0])[:, None, None]


class Pipelines(NamedTuple):
    """One row for each order, and one column for each slot. The joules are one round's objective.

    A slot's price is what a second of the channel is worth then, in watts. It never falls.
    """

    orders: Indices
    joules: Floats
    start_seconds: Floats
    slot_seconds: Floats
    price_watts: Floats

    def best(self) -> "Pipelines":
        row = int(self.joules.argmin())
        return Pipelines._make(column[row : row + 1] for column in self)


def shortest_round_seconds(scenario: Scenario, orders: Indices) -> Floats:
    ends = scenario.min_compute_seconds[orders] + _suffix_sums(scenario.min_upload_seconds[orders])
    shortest: Floats = ends.max(axis=-1)
    return shortest


class Chain:
    """The costs of a scenario's links: each device's training, each one's slot, and the end."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.training = training = TrainingCost.of(scenario)
        self.upload = upload = UploadCost.of(scenario)
        self.idle_watts = charged_idle_watts(scenario)
        count, period = len(scenario.devices), scenario.period_seconds
        needed = (training.piece_seconds > 0) & (training.piece_start_seconds < 2 * period)
        self._link_of_piece = np.append(needed.nonzero()[1], np.arange(count, 2 * count + 1))
        # How far each slot may be stretched before its device's power meets its floor.
        self.slot_room_seconds: Floats = np.full(count, np.inf)
        if (longest := longest_slot_seconds(scenario)) is not None:
            self.slot_room_seconds = np.maximum(longest - upload.min_seconds, _LEAST_ROOM * longest)
        lengths = np.concatenate([training.piece_seconds[needed], self.slot_room_seconds, [np.inf]])
        self._piece_seconds = np.minimum(lengths, 2 * period)
        self._piece_watts = np.concatenate(
            [-training.piece_saving_watts[needed], upload.circuit_watts, [self.idle_watts]]
        )
        self._min_seconds = np.concatenate([training.min_seconds, upload.min_seconds, [0.0]])
        self._fixed_joules = training.table_joules.sum() + upload.circuit_watts @ upload.min_seconds

    def solve(self, orders: Indices, tolerance: float) -> Pipelines:
        """The best times for each order, all of which must be able to meet the deadline."""
        batch, count = orders.shape
        links = np.full((batch, 2 * count + 1), 2 * count)
        links[:, :-1:2], links[:, 1::2] = orders, orders + count
        # Where each piece's link stands, with the chains of all orders laid end to end.
        place = links.argsort(axis=1)[:, self._link_of_piece]
        place += links.shape[1] * np.arange(batch)[:, None]
        newton = _Newton(place, links.shape)
        minimum = self._min_seconds[links]
        curves = _Curves(self, orders)

        period = np.maximum(
            shortest_round_seconds(self.scenario, orders) * (1 + _LEAST_SLACK),
            self.scenario.period_seconds,
        )
        length = np.tile(self._piece_seconds, (batch, 1))
        length[:, -1] = period
        extra = self.first_guess(orders, period[:, None]) - minimum
        filled = (extra / newton.total(length)).take(place)
        # How far each piece is from empty and from full, and the prices of those two limits.
        room = np.stack([filled, 1 - filled]) * length
        seconds = minimum + extra
        curves.move_to(seconds)
        joules = curves.joules + room[0] @ self._piece_watts + self._fixed_joules
        limit_price = joules[:, None] / place.shape[1] / room
        price = np.zeros(links.shape)
        gap, centring = 2 * joules, 0.2

        for _ in range(_MAX_STEPS):
            target = np.maximum(centring * gap, tolerance / 10 * joules) / (2 * place.shape[1])
            push, stiffness = target[:, None] / room, limit_price / room
            slope = self._piece_watts + (curves.slope + price).take(place) - push[0] + push[1]
            curvature = curves.curvature.take(place)
            step, price_step = newton.step(slope, curvature + stiffness[0] + stiffness[1])
            room_step = _SIDES * step
            limit_step = push - limit_price - stiffness * room_step
            primal, dual = _step_length(room, room_step), _step_length(limit_price, limit_step)
            room += primal * room_step
            limit_price += dual * limit_step
            price += dual * price_step

            seconds = minimum + newton.total(room[0])
            curves.move_to(seconds)
            joules = curves.joules + room[0] @ self._piece_watts + self._fixed_joules
            gap = (room * limit_price).sum(axis=(0, 2)) + (curvature * step * step).sum(axis=1)
            if (gap <= tolerance * joules).all():
                starts, slots = self._fit(orders, seconds[:, 1::2], seconds[:, -1:])
                return Pipelines(orders, joules, starts, slots, price[:, 1::2])
            centring = np.maximum((1 - np.minimum(primal, dual)[:, 0]) ** 2, 0.03)
        raise PolicyError(f"the search for slot times did not settle in {_MAX_STEPS} steps")

    def first_guess(self, orders: Indices, period: Floats | float) -> Floats:
        """A chain within all limits, with half of the slack given to the slots."""
        shortest = self.upload.min_seconds[orders]
        slots = shortest * (1 + self._stretch(orders, shortest, period) / 2)
        slots = np.minimum(slots, shortest + self.slot_room_seconds[orders] / 2)
        to_go = _suffix_sums(slots)
        slack = (period - self.training.min_seconds[orders] - to_go).min(axis=1, keepdims=True)
        seconds = np.tile(period - slack / 4, 2 * orders.shape[1] + 1)
        seconds[:, :-1:2] -= to_go
        seconds[:, 1::2] = slots
        return seconds

    def _stretch(self, orders: Indices, extra: Floats, period: Floats | float) -> Floats:
        """How many times `extra` can be added to each shortest slot."""
        to_go = _suffix_sums(self.upload.min_seconds[orders])
        slack = np.maximum(period - self.training.min_seconds[orders] - to_go, 0.0)
        return np.minimum.accumulate(slack / (_suffix_sums(extra) + 1e-200), axis=1)

    def _fit(self, orders: Indices, slots: Floats, end: Floats) -> tuple[Floats, Floats]:
        """Give back any slack that was lent, and lay the slots end to end."""
        shortest, period = self.upload.min_seconds[orders], self.scenario.period_seconds
        extra = slots - shortest
        slots = shortest + extra * np.minimum(self._stretch(orders, extra, period), 1.0)
        since_first = slots.cumsum(axis=1) - slots
        first = np.maximum(
            (self.training.min_seconds[orders] - since_first).max(axis=1, keepdims=True),
            np.minimum(end, period) - slots.sum(axis=1, keepdims=True),
        )
        return np.column_stack([first, slots[:, :-1]]).cumsum(axis=1), slots


class _Curves:
    """The smooth costs along the chains: cubic training and radiated energy."""

    def __init__(self, chain: Chain, orders: Indices) -> None:
        self._cubic = chain.training.cubic[orders]
        self._nats = chain.upload.nats[orders]
        self._watts_per_snr = chain.upload.watts_per_snr[orders]
        self.slope, self.curvature = np.zeros((2, len(orders), 2 * orders.shape[1] + 1))

    def move_to(self, seconds: Floats) -> None:
        starts, slots = seconds[:, :-1:2], seconds[:, 1::2]
        training_joules = self._cubic / (starts * starts)
        self.slope[:, :-1:2] = slope = -2 * training_joules / starts
        self.curvature[:, :-1:2] = -3 * slope / starts
        rate = self._nats / slots
        watts = self._watts_per_snr * np.expm1(rate)
        growth = rate * (watts + self._watts_per_snr)
        self.slope[:, 1::2] = watts - growth
        self.curvature[:, 1::2] = growth * rate / slots
        self.joules: Floats = (training_joules + watts * slots).sum(axis=1)


class _Newton:
    """Newton's system. Its unknowns alternate: the step of a start, and that of a slot's price."""

    def __init__(self, place: Indices, shape: tuple[int, ...]) -> None:
        self._place, self._shape = place, shape
        self._below, self._diagonal, self._above = np.zeros((3, *shape))
        self._below[:, 1::2], self._diagonal[:, ::2], self._above[:, 1::2] = 1.0, 1.0, -1.0

    def total(self, of_pieces: Floats) -> Floats:
        """Sum pieces into their links."""
        sums = np.bincount(self._place.ravel(), of_pieces.ravel())
        return sums.reshape(self._shape).astype(np.float64, copy=False)

    def step(self, slope: Floats, curvature: Floats) -> tuple[Floats, Floats]:
        """The step of each piece, and of the price on each link."""
        give = 1 / curvature
        link_give, drift = self.total(give), -self.total(slope * give)
        self._below[:, 2::2] = -link_give[:, 2::2]
        self._diagonal[:, 1::2] = -link_give[:, 1::2]
        self._above[:, :-1:2] = link_give[:, :-1:2]
        drift[:, 1::2] *= -1
        below, above = self._below.ravel()[1:], self._above.ravel()[:-1]
        solution = dgtsv(below, self._diagonal.ravel(), above, drift.ravel())[3]
        slot_price = solution.reshape(self._shape)[:, 1::2]
        # A start pays the price of the slot after it, less that of the slot before.
        price = np.zeros(self._shape)
        price[:, 1::2] = price[:, :-1:2] = slot_price
        price[:, 2::2] -= slot_price
        return -(slope + price.take(self._place)) * give, price


def _step_length(values: Floats, steps: Floats) -> Floats:
    """For each order, the share of a step that keeps all values positive."""
    worst: Floats = (steps / values).min(axis=(0, 2))[:, None]
    return -_TO_BOUNDARY / np.minimum(worst, -_TO_BOUNDARY)


def _suffix_sums(values: Floats) -> Floats:
    return values[..., ::-1].cumsum(axis=-1)[..., ::-1]
