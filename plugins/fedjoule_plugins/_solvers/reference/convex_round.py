"""The data of the paper's problems P1 and P2, and the way from a near solution to a sound plan.

The conic and ellipsoid solvers check the fast ones, so this enumerates NOMA's groups, and takes
none of their short cuts.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fedjoule import InputError, Plan, PolicyError, Scenario
from fedjoule._model import require_feasible
from fedjoule._types import Access, Floats
from fedjoule_plugins._solvers.compute_cost import ComputeCost
from fedjoule_plugins._solvers.device_cost import UploadCost, charged_idle_watts


class Timing(NamedTuple):
    """A round: the common training time, then one upload for NOMA, or one a device for TDMA."""

    training_seconds: float
    upload_seconds: Floats


class ConvexRound:
    """One round, in which all devices train and then all upload."""

    def __init__(
        self, scenario: Scenario, access: Access, fixed_cpu: bool, fixed_power: bool
    ) -> None:
        if access not in ("tdma", "noma"):
            raise InputError(f"access must be 'tdma' or 'noma', not {access!r}")
        if not scenario.is_one_cell:
            raise PolicyError(
                "ConicProblem models one cell, but this scenario has named cells or wired devices; "
                "solve each of scenario.by_cell(), and build one plan from their decisions"
            )
        self.scenario, self.access = scenario, access
        self.fixed_cpu, self.fixed_power = fixed_cpu, fixed_power
        _, self.nats, self.max_snr, self.watts_per_snr, self.circuit_watts = UploadCost.of(scenario)
        self.snr_per_watt = scenario.devices.gain / scenario.channel.noise_watts
        self.idle_watts = charged_idle_watts(scenario)
        self.shortest = Timing(float(scenario.min_compute_seconds.max()), self._shortest_uploads())
        shortest_seconds = self.shortest.training_seconds + self.shortest.upload_seconds.sum()
        require_feasible(scenario, scenario.rounds * float(shortest_seconds))
        self.slack_seconds = max(scenario.period_seconds - float(shortest_seconds), 0.0)
        # With less slack than this, a solver's price of time is mostly its noise.
        self.has_slack = self.slack_seconds > 1e-5 * scenario.period_seconds

    @cached_property
    def groups(self) -> Floats:
        """One row of zeros and ones for every group of devices but the empty one."""
        count = len(self.nats)
        return (np.arange(1, 2**count)[:, None] >> np.arange(count) & 1).astype(np.float64)

    def fit(self, timing: Timing) -> Timing:
        """Hold each time to its limits, and take any overrun from all in proportion."""
        training, uploads = self.shortest
        extra_training = max(timing.training_seconds - training, 0.0) * (not self.fixed_cpu)
        extra_uploads = np.maximum(timing.upload_seconds - uploads, 0.0) * (not self.fixed_power)
        extra = extra_training + float(extra_uploads.sum())
        kept = self.slack_seconds / extra if extra > self.slack_seconds else 1.0
        return Timing(training + kept * extra_training, uploads + kept * extra_uploads)

    def guess(self) -> Timing:
        """Times within a small factor of the best. They set a solver's scales only."""
        nats, cost, circuit_watts = self.nats, self.watts_per_snr, self.circuit_watts
        if self.access == "noma":
            cost = np.average(cost, weights=nats, keepdims=True)
            nats, circuit_watts = nats.sum(keepdims=True), circuit_watts.sum(keepdims=True)
        training = ComputeCost(self.scenario)
        low, high = -120.0, 60.0
        while high - low > 0.2:
            log_price = (low + high) / 2
            price_watts = math.exp(log_price) + self.idle_watts
            worth = (price_watts + circuit_watts) / cost
            rate = np.log1p(np.sqrt(2 * worth) + worth / (1 + np.log1p(worth)))
            wanted = Timing(training.seconds_at(price_watts), nats / rate)
            guess = self.fit(wanted)
            extra_seconds = (np.append(*guess) - np.append(*self.shortest)).sum()
            if extra_seconds >= 0.999 * self.slack_seconds:
                low = log_price
            else:
                high = log_price
        return guess

    def least_snr(self, timing: Timing, near: Floats | None = None) -> Floats:
        """Received SNRs that deliver every update, and of which none can be lowered.

        Under NOMA there are many. This starts from `near`, makes up any shortfall from the
        cheapest device on, and then trims any surplus from the dearest on.
        """
        if self.access == "tdma":
            return np.minimum(np.expm1(self.nats / timing.upload_seconds), self.max_snr)
        needed = np.expm1(self.groups @ self.nats / timing.upload_seconds)
        snr = np.clip(self.max_snr if near is None else near, 0.0, self.max_snr)

        def least_for(row: int) -> float:
            others = np.where(np.arange(len(snr)) == row, 0.0, snr)
            shortfall = (needed - self.groups @ others)[self.groups[:, row] > 0]
            return float(min(shortfall.max(), self.max_snr[row]))

        cheapest_first = np.argsort(self.watts_per_snr)
        for row in cheapest_first:
            snr[row] = max(snr[row], least_for(row))
        for row in cheapest_first[::-1]:
            snr[row] = least_for(row)
        return snr

    def plan(self, timing: Timing, snr: Floats | None = None) -> Plan:
        """The plan nearest to a solver's answer that keeps every limit exactly."""
        timing = self.fit(timing)
        power_watts = self.scenario.devices.max_power_watts
        if not self.fixed_power:
            power_watts = np.minimum(self.least_snr(timing, snr) / self.snr_per_watt, power_watts)
        return Plan.build(
            self.scenario,
            self.access,
            compute_seconds=None if self.fixed_cpu else timing.training_seconds,
            power_watts=power_watts,
            upload_seconds=np.broadcast_to(timing.upload_seconds, len(power_watts)),
        )

    def least_joules_near(self, upload_seconds: float) -> float:
        """The least objective among NOMA plans with this upload time, or one a step away.

        The objective is convex in that time, so one of the steps finds half of any gain in reach.
        """
        ample_seconds = ComputeCost(self.scenario).seconds_at(self.idle_watts)
        steps = 0.5 ** np.arange(1, 21)
        shortest_seconds = self.shortest.upload_seconds[0]
        trials = (upload_seconds * (1 + np.concatenate([[0], steps, -steps]))).clip(
            shortest_seconds, shortest_seconds + self.slack_seconds * (not self.fixed_power)
        )
        return min(
            self.plan(
                Timing(min(ample_seconds, self.scenario.period_seconds - each), np.array([each]))
            ).objective_joules
            for each in np.unique(trials).tolist()
        )

    def certify(self, plan: Plan, round_bound_joules: float, price_watts: float | None) -> Plan:
        bound_joules = min(self.scenario.rounds * round_bound_joules, plan.objective_joules)
        return replace(plan, lower_bound_joules=bound_joules, time_price_watts=price_watts)

    def _shortest_uploads(self) -> Floats:
        if self.access == "tdma":
            return self.scenario.min_upload_seconds
        together = self.groups @ self.nats / np.log1p(self.groups @ self.max_snr)
        return np.array([max(together.max(), self.scenario.min_upload_seconds.max())])
