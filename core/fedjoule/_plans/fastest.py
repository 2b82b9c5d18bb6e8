"""Plans for when time is short: the fastest that a policy offers, and flat out."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from fedjoule._errors import InfeasibleError, PolicyError
from fedjoule._model.cpu import fastest_frequency_hertz, steady_schedule
from fedjoule._model.noma import shortest_upload_seconds
from fedjoule._model.radio import link_rate_bps
from fedjoule._model.scenario import Scenario, shortest_tdma_run_seconds
from fedjoule._plans.plan import Plan, workload
from fedjoule._plans.uploads import complete_uploads, upload_starts

Planner: TypeAlias = Callable[[Scenario], Plan]

_JUST_ABOVE = 1 + 1e-6
# Multiples of the shortest TDMA run to offer a policy that does not say what it needs.
_OFFERS = (_JUST_ABOVE, 1.25, 2.0, 4.0, 16.0, 256.0)
_BISECTIONS = 8


def plan_or_fastest(planner: Planner, scenario: Scenario) -> Plan:
    """The policy's plan for the deadline if it has one, or else its fastest."""
    too_short = scenario.deadline_seconds
    outcome = _attempt(planner, scenario, too_short)
    if isinstance(outcome, Plan):
        return outcome
    if isinstance(outcome, InfeasibleError) and outcome.min_duration_seconds:
        too_short = max(outcome.min_duration_seconds, too_short)
        outcome = _attempt(planner, scenario, too_short * _JUST_ABOVE)
        if isinstance(outcome, Plan):
            return outcome
    least_offer = max(shortest_tdma_run_seconds(scenario), too_short)
    for multiple in _OFFERS:
        outcome = _attempt(planner, scenario, multiple * least_offer)
        if isinstance(outcome, Plan):
            return _tighten(planner, outcome, too_short)
        too_short = multiple * least_offer
    raise outcome


def flat_out(like: Plan) -> Plan:
    """Top speed and full power, with the work, bytes, access scheme and bands of `like`."""
    load = workload(like)
    job, rows = load.job, load.rows
    fleet, channel, band = job.devices, job.channel, like.bandwidth_hertz[rows]
    ready = load.ready_seconds(load.spread(job.min_compute_seconds))[rows]
    if not job.is_one_cell:
        _, upload = complete_uploads(job, like.access, band, None, None)
        order = np.argsort(ready, kind="stable") if like.access == "tdma" else None
        start = upload_starts(job, like.access, ready, upload, order, order is not None)
    elif like.access == "noma":
        upload = np.full(len(fleet), shortest_upload_seconds(job))
        start = np.full(len(fleet), ready.max())
    else:
        noise = channel.noise_watts * band / channel.bandwidth_hertz
        rate = link_rate_bps(fleet, fleet.max_power_watts, band, noise)
        upload, start = fleet.update_bits / rate, ready.copy()
    if like.access == "tdma" and job.is_one_cell:
        # In the order of finishing, each as soon as it and the channel are free.
        order = np.argsort(ready, kind="stable")
        sent_before = upload[order].cumsum() - upload[order]
        start[order] = np.maximum.accumulate(ready[order] - sent_before) + sent_before
    schedule = steady_schedule(fastest_frequency_hertz(fleet), job.min_compute_seconds)
    return replace(
        like,
        frequency_hertz=load.spread(schedule.frequency_hertz),
        operating_point=None,
        cheapest_training=False,
        compute_seconds=load.spread(schedule.seconds),
        power_watts=load.spread(fleet.max_power_watts),
        upload_start_seconds=load.spread(start),
        upload_seconds=load.spread(upload),
        lower_bound_joules=None,
        time_price_watts=None,
        cell_price_watts=None,
    )


def _tighten(planner: Planner, plan: Plan, too_short_seconds: float) -> Plan:
    too_short_seconds = max(too_short_seconds, flat_out(plan).duration_seconds / _JUST_ABOVE)
    for _ in range(_BISECTIONS):
        if plan.duration_seconds <= too_short_seconds * 1.001:
            break
        middle = (too_short_seconds + plan.duration_seconds) / 2
        outcome = _attempt(planner, plan.scenario, middle)
        if isinstance(outcome, Plan):
            plan = outcome
        else:
            too_short_seconds = middle
    return plan


def _attempt(
    planner: Planner, scenario: Scenario, seconds: float
) -> Plan | InfeasibleError | PolicyError:
    """A plan, or the error that says that the time is too short. Other failures are raised."""
    try:
        return planner(replace(scenario, deadline_seconds=seconds))
    except InfeasibleError as error:
        return error
    except PolicyError as error:
        # A simple policy does not notice that time is short, and the verifier refuses its plan.
        if "deadline" in str(error) or seconds < shortest_tdma_run_seconds(scenario):
            return error
        raise
