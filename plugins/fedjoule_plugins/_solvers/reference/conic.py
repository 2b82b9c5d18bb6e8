"""The paper's problems P1 and P2 as cone programs, in CVXPY, solved by Clarabel.

With energies in place of powers, a group G that sends n(G) nats a hertz in t seconds needs
t·exp(n(G)/t) ≤ t + Σ gain·energy/noise, which is an exponential cone. TDMA has one for each
device, and NOMA one for each group. A measured CPU divides its time among the points of its table.

Every variable is scaled to be near one at a rough guess of the solution.
"""

import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from fedjoule import InfeasibleError, InputError, Plan, PolicyError, Scenario
from fedjoule._types import Access
from fedjoule_plugins._solvers.reference.conic_links import Links
from fedjoule_plugins._solvers.reference.convex_round import ConvexRound, Timing

MAX_DEVICES = {"tdma": 100_000, "noma": 14}
# The repaired plan must be this close to Clarabel's dual bound.
_ACCEPTED_GAP = 5e-7
_TOLERANCE = 1e-10
# Clarabel stalls on some exponential cones with one step length, and not with another. The
# series for weak links is too loose where added constraints make them send much faster.
_ATTEMPTS = ((True, 0.99), (True, 0.8), (False, 0.9), (True, 0.5))


class Answer(NamedTuple):
    """How one call of Clarabel ended. The bound is for one round."""

    status: str
    bound_joules: float = math.nan


class ConicProblem:
    """One round of `scenario` as a convex problem, to which you can add constraints of your own.

    `access` is "tdma" or "noma". `fixed_cpu` and `fixed_power` hold that control at its maximum.
    These attributes are CVXPY expressions for one round:

    - `training_seconds`, `round_seconds`: affine scalars.
    - `upload_seconds`, `radiated_joules`, `upload_joules`: affine, one entry for each device.
    - `compute_joules`: convex, one entry for each device.

    Compute and upload joules are what a device draws above idle.
    """

    def __init__(
        self,
        scenario: Scenario,
        access: Access = "tdma",
        *,
        fixed_cpu: bool = False,
        fixed_power: bool = False,
    ) -> None:
        devices = scenario.devices
        if len(devices) > MAX_DEVICES.get(access, math.inf):
            raise PolicyError(
                f"{len(devices):,} devices are too many for the conic solver, which takes up to "
                f"{MAX_DEVICES[access]:,} under {access.upper()}; use the solver 'fast'"
            )
        self._round = ConvexRound(scenario, access, fixed_cpu, fixed_power)
        self._constraints: list[Any] = []
        self._links: Links | None = None
        guess = self._round.guess()
        self._unit_joules = self._round.plan(guess).objective_joules / scenario.rounds

        self.training_seconds, self._uploads = self._state_times(guess)
        self.round_seconds = self.training_seconds + cp.sum(self._uploads)
        self.upload_seconds = self._uploads
        if access == "noma":
            self.upload_seconds = self._uploads[np.zeros(len(devices), dtype=int)]
        self.compute_joules = self._state_training(guess)
        self.radiated_joules = self._state_uploads(guess)
        self.upload_joules = cp.multiply(
            1 / devices.amplifier_efficiency, self.radiated_joules
        ) + cp.multiply(devices.circuit_power_watts, self.upload_seconds)

    def solve(self, constraints: Iterable[Any] = ()) -> Plan:
        """The cheapest plan that also meets these CVXPY `constraints`.

        Raises `InfeasibleError` if they leave no plan, and `PolicyError` if Clarabel fails.
        """
        constraints = _checked(constraints)
        for use_series, step_fraction in _ATTEMPTS:
            answer = optimise(self, build(self, constraints, use_series), step_fraction)
            if answer.status.endswith("PrimalInfeasible") and constraints:
                raise InfeasibleError("no plan meets both the deadline and the added constraints")
            failure = f"stopped with the status {answer.status}"
            if math.isnan(answer.bound_joules):
                continue
            plan = self._repaired_plan(keep_surplus=bool(constraints))
            joules = [plan.objective_joules]
            if plan.access == "noma" and not constraints:
                # An answer that is only almost solved can have a bound above the optimum.
                joules.append(self._round.least_joules_near(float(plan.upload_seconds[0])))
            gap = max(abs(1 - answer.bound_joules * plan.scenario.rounds / j) for j in joules)
            if gap <= _ACCEPTED_GAP:
                return self._round.certify(plan, answer.bound_joules, self._price_watts())
            failure = f"ended {gap:.1e} of the energy away from its own bound"
        advice = (
            "loosen or rescale the added constraints" if constraints else "use the solver 'fast'"
        )
        raise PolicyError(f"the conic solver failed: Clarabel {failure}; {advice}")

    def _state_times(self, guess: Timing) -> tuple[Any, Any]:
        """Each time is its minimum plus some slack, so a tight deadline leaves an interior."""
        data = self._round
        shortest, guessed = np.append(*data.shortest), np.append(*guess)
        share = guessed / np.maximum(data.slack_seconds, guessed)
        is_free = np.append(not data.fixed_cpu, np.full(len(share) - 1, not data.fixed_power))
        extra = cp.Variable(len(share), nonneg=True)
        self._deadline = share @ extra <= 1
        self._constraints.append(self._deadline)
        seconds = shortest + cp.multiply(is_free * share * data.slack_seconds, extra)
        return seconds[0], seconds[1:]

    def _state_training(self, guess: Timing) -> Any:
        scenario = self._round.scenario
        devices, measured = scenario.devices, scenario.devices.is_measured
        if self._round.fixed_cpu:
            return cp.Constant(self._round.plan(guess).round_compute_joules)
        joules = cp.Constant(np.zeros(len(devices)))
        relative_time = self.training_seconds / guess.training_seconds
        if not measured.all():
            cycles = scenario.work_samples * devices.flops_per_sample / devices.flops_per_cycle
            at_guess = devices.capacitance * cycles**3 / guess.training_seconds**2
            joules += np.where(measured, 0.0, at_guess) * cp.power(relative_time, -2)
        if measured.any():
            rows, columns = np.nonzero(~np.isnan(devices.operating_points[:, :, 0]))
            _, board_watts, speed = devices.operating_points[rows, columns].T
            seconds_alone = scenario.work_samples[rows] / speed
            joules_alone = (board_watts - devices.idle_power_watts[rows]) * seconds_alone
            by_device = sparse.csr_array(
                (np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(len(devices), len(rows))
            )
            by_table = by_device[np.flatnonzero(measured)]
            work_share = cp.Variable(len(rows), nonneg=True)
            time_taken = cp.multiply(seconds_alone / guess.training_seconds, work_share)
            self._constraints += [
                by_table @ work_share == 1,
                by_table @ time_taken <= relative_time,
            ]
            joules += by_device @ cp.multiply(joules_alone, work_share)
        return joules

    def _state_uploads(self, guess: Timing) -> Any:
        data = self._round
        if data.fixed_power:
            return cp.multiply(data.scenario.devices.max_power_watts, self.upload_seconds)
        snr = data.least_snr(guess)
        energy = cp.Variable(len(snr))
        time = cp.multiply(1 / guess.upload_seconds, self.upload_seconds)
        rate = data.nats / guess.upload_seconds
        if data.access == "tdma":
            # A slot's minimum already keeps its power within the cap.
            self._links = Links(time, rate, snr, cp.multiply(snr, energy))
        else:
            group_snr = data.groups @ snr
            # Once one device reaches its cap, another may need a million times its guessed power.
            # Clarabel overlooks a move that long, so the scale is the most that could pay off.
            affordable_snr = self._unit_joules / (data.watts_per_snr * guess.upload_seconds)
            snr = np.minimum(data.max_snr, affordable_snr)
            self._constraints.append(cp.multiply(snr / data.max_snr, energy) <= time)
            received = sparse.csr_array(data.groups * snr) @ energy
            self._links = Links(time[:1], data.groups @ rate, group_snr, received)
        return cp.multiply(snr / data.snr_per_watt * guess.upload_seconds, energy)

    def _repaired_plan(self, keep_surplus: bool) -> Plan:
        """Added constraints may ask for a wait or a power that the round itself does not need."""
        data = self._round
        timing = data.fit(Timing(float(self.training_seconds.value), self._uploads.value))
        watts = self.radiated_joules.value / timing.upload_seconds
        plan = data.plan(timing, data.snr_per_watt * watts)
        if not keep_surplus:
            return plan
        wait_seconds = max(timing.training_seconds - plan.upload_start_seconds.min(), 0.0)
        return replace(
            plan,
            power_watts=np.clip(watts, plan.power_watts, data.scenario.devices.max_power_watts),
            upload_start_seconds=plan.upload_start_seconds + wait_seconds,
        )

    def _price_watts(self) -> float | None:
        if not self._round.has_slack:
            return None
        joules = max(float(self._deadline.dual_value), 0.0) * self._unit_joules
        return joules / self._round.slack_seconds


def solve(
    scenario: Scenario, access: Access, *, fixed_cpu: bool = False, fixed_power: bool = False
) -> Plan:
    return ConicProblem(scenario, access, fixed_cpu=fixed_cpu, fixed_power=fixed_power).solve()


def build(model: ConicProblem, constraints: Iterable[Any] = (), use_series: bool = True) -> Any:
    """The `cvxpy.Problem`, whose objective is near one."""
    constraints = list(constraints)
    if model._links is not None:
        constraints += model._links.constraints(use_series)
    joules = cp.sum(model.compute_joules) + cp.sum(model.upload_joules)
    joules += model._round.idle_watts * model.round_seconds
    return cp.Problem(cp.Minimize(joules / model._unit_joules), model._constraints + constraints)


def optimise(model: ConicProblem, problem: Any, step_fraction: float = 0.99) -> Answer:
    """One call of Clarabel, with no repair. CVXPY's own `solve` would drop the dual objective."""
    settings: dict[str, Any] = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), _TOLERANCE)
    settings["max_step_fraction"] = step_fraction
    # The model is scaled already. Clarabel would scale up a slack that is meant to be tiny.
    settings["equilibrate_enable"] = model._round.has_slack
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts=settings)
    result = chain.solve_via_data(problem, data, solver_opts=settings)
    status = str(result.status)
    if status not in ("Solved", "AlmostSolved"):
        return Answer(status)
    with warnings.catch_warnings():
        # The caller judges accuracy, by the gap.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        problem.unpack_results(result, chain, inverse)
    bound = problem.solution.opt_val - abs(result.obj_val - result.obj_val_dual)
    return Answer(status, float(bound) * model._unit_joules)


def _checked(constraints: Any) -> list[Any]:
    listed = list(constraints) if isinstance(constraints, Iterable) else [constraints]
    for number, constraint in enumerate(listed, start=1):
        if not (isinstance(constraint, cp.Constraint) and constraint.is_dcp()):
            raise InputError(
                f"added constraint {number} is not a convex CVXPY constraint; "
                "write it as convex <= concave, or affine == affine"
            )
    return listed
