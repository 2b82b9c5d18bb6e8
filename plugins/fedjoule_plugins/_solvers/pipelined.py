"""Pipelined TDMA: the search for the order of the slots.

An order's best times come with prices. Held fixed, they give every other order a Lagrange bound,
which ranks the orders and rules most of them out before they are solved.
"""

from dataclasses import replace
from functools import cache
from itertools import combinations, permutations

import numpy as np

from fedjoule import Plan, Scenario
from fedjoule._model import require_feasible, shortest_tdma_run_seconds
from fedjoule._types import Floats, Indices
from fedjoule_plugins._solvers import tdma
from fedjoule_plugins._solvers.pipelined_chain import Chain, Pipelines, shortest_round_seconds
from fedjoule_plugins._solvers.shannon import best_nats

# Up to the first size every order is considered, and up to the second every single move.
_ALL_ORDERS_UP_TO = 6
_MOVES_UP_TO = 24
_ORDERS_AT_ONCE = 32
_MAX_PASSES = 8
_DISPATCH_STEPS = 64
# An order must promise or bring this saving for the search to go on.
_WORTHWHILE = 0.997
_SEARCH_TOLERANCE = 2e-4
_FINAL_TOLERANCE = 1e-9


def shortest_run_seconds(scenario: Scenario) -> float:
    return scenario.rounds * float(shortest_round_seconds(scenario, _as_ready(scenario)))


def solve(scenario: Scenario) -> Plan:
    require_feasible(scenario, shortest_run_seconds(scenario))
    chain = Chain(scenario)
    best = chain.solve(_finalists(chain), _FINAL_TOLERANCE).best()
    slot_of = best.orders[0].argsort()
    starts = best.start_seconds[0, slot_of]
    plan = Plan.build(
        scenario,
        compute_seconds=starts,
        upload_seconds=best.slot_seconds[0, slot_of],
        upload_start_seconds=starts,
        time_price_watts=max(float(best.price_watts[0, -1]) - chain.idle_watts, 0.0),
    )
    # Where pipelining gains nothing, the last digits must not make it the worse of the two.
    if shortest_tdma_run_seconds(scenario) <= scenario.deadline_seconds:
        plain = tdma.solve_joint(scenario)
        if plain.objective_joules < plan.objective_joules:
            return replace(plain, lower_bound_joules=None)
    return plan


def _finalists(chain: Chain) -> Indices:
    """Orders among which the best one found lies."""
    scenario = chain.scenario
    count = len(scenario.devices)
    if count <= _ALL_ORDERS_UP_TO:
        orders = _in_time(scenario, _all_orders(count))
        if len(orders) <= _ORDERS_AT_ONCE:
            return orders
        return _branch_and_bound(chain, _first_pipeline(chain), orders).orders
    best = _first_pipeline(chain)
    for _ in range(_MAX_PASSES):
        orders = _dispatch(chain, best.orders[0], best.start_seconds[0, 0], best.slot_seconds[0])
        if count <= _MOVES_UP_TO:
            moves = _in_time(scenario, best.orders[0, _single_moves(count)])
            bounds = _lower_bounds(chain, best, moves)
            hopeful = bounds.argsort()[:_ORDERS_AT_ONCE]
            hopeful = hopeful[bounds[hopeful] < _WORTHWHILE * best.joules]
            orders = np.vstack([orders, moves[hopeful]])
        orders = orders[(orders != best.orders).any(axis=1)]
        if not len(orders):
            break
        last, best = best, _better(best, chain.solve(orders, _SEARCH_TOLERANCE))
        if best.joules > _WORTHWHILE * last.joules:
            break
    return best.orders


def _first_pipeline(chain: Chain) -> Pipelines:
    ready = _as_ready(chain.scenario)[None]
    guess = chain.first_guess(ready, chain.scenario.period_seconds)[0]
    orders = np.vstack([ready, _dispatch(chain, ready[0], guess[0], guess[1::2])])
    return chain.solve(orders, _SEARCH_TOLERANCE).best()


def _branch_and_bound(chain: Chain, best: Pipelines, orders: Indices) -> Pipelines:
    bounds = _lower_bounds(chain, best, orders)
    while (hopeful := np.flatnonzero(bounds < _WORTHWHILE * best.joules)).size:
        hopeful = hopeful[bounds[hopeful].argsort()]
        now, later = hopeful[:_ORDERS_AT_ONCE], hopeful[_ORDERS_AT_ONCE:]
        latest = chain.solve(orders[now], _SEARCH_TOLERANCE).best()
        best, orders = _better(best, latest), orders[later]
        bounds = np.maximum(bounds[later], _lower_bounds(chain, latest, orders))
    return best


def _lower_bounds(chain: Chain, known: Pipelines, orders: Indices) -> Floats:
    """What each order costs at the least.

    Each device keeps the price of training time that it has in `known`, and a slot's price is the
    sum of these so far. The dual functions of the orders then differ only in their uploads.
    """
    training_watts = np.empty(orders.shape[1])
    training_watts[known.orders[0]] = np.diff(known.price_watts[0], prepend=0.0).clip(min=0.0)
    orders = np.vstack([known.orders, orders])
    shortest, nats, _, watts_per_snr, circuit_watts = (column[orders] for column in chain.upload)
    watts = training_watts[orders].cumsum(axis=1) + circuit_watts
    rate = np.maximum(best_nats(watts / watts_per_snr), nats / chain.scenario.period_seconds)
    slots = np.clip(nats / rate, shortest, shortest + chain.slot_room_seconds[orders])
    uploads = ((watts_per_snr * np.expm1(nats / slots) + watts) * slots).sum(axis=1)
    bounds: Floats = known.joules + (uploads[1:] - uploads[0])
    return bounds


def _dispatch(chain: Chain, order: Indices, now: float, slots: Floats) -> Indices:
    """Reorder these slots: next goes the ready device that waiting would save least, per second.

    The channel is never left idle while a device is ready, so the round ends no later than before.
    Returns that one order, or none if rounding has made it late.
    """
    slots = slots[order.argsort()]
    ready_at = chain.training.min_seconds
    waiting = np.ones(len(order), dtype=bool)
    per_step = 1 + len(order) // _DISPATCH_STEPS
    sent = []
    while waiting.any():
        now = max(now, ready_at[waiting].min())
        ready = np.flatnonzero(waiting & (ready_at <= now))
        if len(ready) > per_step:
            saving = chain.training.saving_watts(np.maximum(now, ready_at))
            ready = ready[(saving[ready] / slots[ready]).argsort()[:per_step]]
        sent.append(ready)
        waiting[ready] = False
        now += slots[ready].sum()
    return _in_time(chain.scenario, np.concatenate(sent)[None])


def _as_ready(scenario: Scenario) -> Indices:
    """The order in which devices can finish training. No other has a shorter round."""
    return scenario.min_compute_seconds.argsort()


def _in_time(scenario: Scenario, orders: Indices) -> Indices:
    limit = max(scenario.period_seconds, shortest_run_seconds(scenario) / scenario.rounds)
    return orders[shortest_round_seconds(scenario, orders) <= limit * (1 + 1e-13)]


def _better(best: Pipelines, others: Pipelines) -> Pipelines:
    return others.best() if others.joules.min() < best.joules[0] else best


@cache
def _all_orders(count: int) -> Indices:
    return np.array(list(permutations(range(count))))


@cache
def _single_moves(count: int) -> Indices:
    """Every reordering that moves one slot, or swaps two."""
    slots, moves = list(range(count)), set()
    for first, last in combinations(slots, 2):
        between = slots[first + 1 : last]
        for middle in ([*between, last, first], [last, first, *between], [last, *between, first]):
            moves.add((*slots[:first], *middle, *slots[last + 1 :]))
    return np.array(sorted(moves))
