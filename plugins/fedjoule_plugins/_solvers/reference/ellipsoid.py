"""The method of Mo and Xu, sections IV and V: maximise the Lagrange dual by the ellipsoid method.

A plan is recovered from the multipliers now and then, and the search ends when that plan's energy
meets the dual bound.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from fedjoule import Plan, PolicyError, Scenario
from fedjoule._types import Access, Floats
from fedjoule_plugins._solvers.reference.convex_round import ConvexRound, Timing
from fedjoule_plugins._solvers.reference.ellipsoid_dual import DualFunction
from fedjoule_plugins._solvers.reference.ellipsoid_method import Point, ascend

MAX_DEVICES = {"tdma": 32, "noma": 8}
_WANTED_GAP = 1e-6
_ACCEPTED_GAP = 1e-4
# In n dimensions, 2n² cuts shrink the ellipsoid's mean width by a factor of e.
_MAX_SHRINKINGS = 100


def solve(
    scenario: Scenario, access: Access, *, fixed_cpu: bool = False, fixed_power: bool = False
) -> Plan:
    _require_covered(scenario, access)
    data = ConvexRound(scenario, access, fixed_cpu, fixed_power)
    dual = DualFunction(data)
    plan = data.plan(data.shortest)
    gap = np.inf
    for point in _improving_points(data, dual):
        recovered = map(data.plan, dual.timings(point.position))
        plan = min(plan, *recovered, key=lambda candidate: candidate.objective_joules)
        gap = 1 - scenario.rounds * point.value / plan.objective_joules
        if gap <= _WANTED_GAP:
            break
    if not gap <= _ACCEPTED_GAP:
        raise PolicyError(
            f"the ellipsoid solver failed: its plan ended {gap:.1e} of the energy above its dual "
            "bound; use the solver 'fast'"
        )
    # With no slack, every price above some level is optimal, and the search may end at any.
    price_watts = float(point.position[0]) if data.has_slack else None
    return data.certify(plan, point.value, price_watts)


def _require_covered(scenario: Scenario, access: Access) -> None:
    devices = scenario.devices
    if len(devices) > MAX_DEVICES[access]:
        raise PolicyError(
            f"{len(devices):,} devices are too many for the ellipsoid solver, which takes up to "
            f"{MAX_DEVICES[access]} under {access.upper()}; use the solver 'fast'"
        )
    if devices.is_measured.any():
        raise PolicyError(
            f"the ellipsoid solver covers only the paper's cubic CPUs, and device "
            f"{devices.ids[int(devices.is_measured.argmax())]!r} has operating points; "
            "use the solver 'fast' or 'conic'"
        )


def _improving_points(data: ConvexRound, dual: DualFunction) -> Iterator[Point]:
    upper = _multiplier_bounds(data, dual)
    size, count = len(upper), len(data.nats)
    # No multiplier is negative, and the prices of training add up to at most that of the round.
    prices_add_up = np.concatenate([[-1.0], np.ones(count), np.zeros(size - count - 1)])
    normals = np.vstack([-np.eye(size), prices_add_up])
    cuts = ascend(dual, upper, normals, np.append(np.zeros(size), data.idle_watts))
    last = None
    for _ in range(_MAX_SHRINKINGS):
        points = list(islice(cuts, 2 * size * size))
        if points and points[-1] is not None and points[-1] is not last:
            last = points[-1]
            yield last


def _multiplier_bounds(data: ConvexRound, dual: DualFunction) -> Floats:
    """Slater's bound: a multiplier is at most a plan's energy over the room in its constraint.

    The plan spends a third of the slack on training and a third on uploads. Stretching its upload
    by up to another sixth carries spare nats, and at most doubles its energy.
    """
    scenario = data.scenario
    training, uploads = data.shortest
    third = max(data.slack_seconds, 1e-7 * scenario.period_seconds) / 3
    plan = data.plan(Timing(training + third, uploads * (1 + third / uploads.sum())))
    joules = 2 * plan.objective_joules / scenario.rounds
    price_watts = joules / (third / 2)
    bounds = np.append(price_watts, np.full(len(data.nats), price_watts + data.idle_watts))
    if dual.prices_nats:
        spare_nats = data.nats * (third / 2) / (uploads[0] + third)
        bounds = np.append(bounds, joules / spare_nats)
    return bounds
