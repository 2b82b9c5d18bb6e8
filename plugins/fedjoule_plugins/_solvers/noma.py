"""Exact NOMA plans: all devices train, then all upload at once for one common time.

The energy is convex in that time, so `noma_search` looks for it, and `noma_uplink` gives the
cheapest powers at each trial.
"""

import numpy as np

from fedjoule import Plan, Scenario
from fedjoule._model import dot, has_power_floor, require_feasible, shortest_upload_seconds
from fedjoule._types import Floats
from fedjoule_plugins._solvers.compute_cost import ComputeCost
from fedjoule_plugins._solvers.device_cost import charged_idle_watts
from fedjoule_plugins._solvers.noma_floors import MOST_EXACT_DEVICES, FlooredUplink
from fedjoule_plugins._solvers.noma_search import (
    Optimum,
    Span,
    Trial,
    golden_section,
    minimise,
    minimise_from_sketch,
)
from fedjoule_plugins._solvers.noma_uplink import Uplink, Upload

# The search ends this close to its lower bound. Trials with binding caps cost more, and round more.
_GAP_WITHOUT_CAPS = 1e-14
_GAP_WITH_CAPS = 1e-10
# Taken off the lower bound, for the rounding in sums over the fleet.
_ROUNDING = 1e-11
# Prices are read this far past the optimum, relatively, so as to be beyond a kink that it sits on.
_PAST_KINK = 1e-6
# With this many devices, a search on one in `_SAMPLE_STEP` of them comes first.
_SAMPLED_FROM = 30_000
_SAMPLE_STEP = 32


def solve_joint(scenario: Scenario) -> Plan:
    split = _Split(scenario, fixed_cpu=False)
    optimum, power_watts = split.solve()
    seconds = optimum.trial.seconds
    price_watts = split.time_price_watts(seconds)
    if floored := split.solve_with_floors(power_watts):
        seconds, power_watts = floored
        price_watts = split.training_price_watts(seconds)
    return Plan.build(
        scenario,
        "noma",
        compute_seconds=split.training_seconds(seconds),
        power_watts=power_watts,
        upload_seconds=seconds,
        lower_bound_joules=scenario.rounds * optimum.lower_bound_joules * (1 - _ROUNDING),
        time_price_watts=price_watts,
    )


def solve_comm_only(scenario: Scenario) -> Plan:
    split = _Split(scenario, fixed_cpu=True)
    optimum, power = split.solve()
    seconds, power = split.solve_with_floors(power) or (optimum.trial.seconds, power)
    return Plan.build(scenario, "noma", power_watts=power, upload_seconds=seconds)


def solve_comp_only(scenario: Scenario) -> Plan:
    seconds, compute = _upload_span(scenario).shortest_seconds, ComputeCost(scenario)
    ample_seconds = compute.seconds_at(charged_idle_watts(scenario))
    return Plan.build(
        scenario,
        "noma",
        compute_seconds=_training_seconds(
            compute, scenario.period_seconds - seconds, ample_seconds
        ),
        power_watts=scenario.devices.max_power_watts,
        upload_seconds=seconds,
    )


def solve_min_delay(scenario: Scenario) -> Plan:
    seconds, power = _upload_span(scenario).shortest_seconds, scenario.devices.max_power_watts
    return Plan.build(scenario, "noma", power_watts=power, upload_seconds=seconds)


class _Split:
    """One round's objective as a function of the upload time."""

    def __init__(self, scenario: Scenario, *, fixed_cpu: bool) -> None:
        self._scenario, self._span = scenario, _upload_span(scenario)
        self._uplink = Uplink(scenario)
        self._max_power_watts = scenario.devices.max_power_watts
        self._is_large = len(scenario.devices) >= _SAMPLED_FROM
        self._compute = ComputeCost(scenario)
        self._idle_watts = charged_idle_watts(scenario)
        self._circuit_watts = float(scenario.devices.circuit_power_watts.sum())
        self._ample_seconds = (
            self._compute.min_seconds if fixed_cpu else self._compute.seconds_at(self._idle_watts)
        )

    def solve(self) -> tuple[Optimum, Floats]:
        """The best upload time, and the transmit powers."""
        uplink, span = self._uplink, self._span
        optimum = minimise(
            lambda seconds: self._trial(seconds, uplink.cost_without_caps(seconds)),
            span,
            span.clip(span.period_seconds / 2),
            _GAP_WITHOUT_CAPS,
        )
        power = uplink.power_watts(uplink.snr_without_caps(optimum.trial.seconds))
        if (power <= self._max_power_watts).all():
            return optimum, power
        optimum, snr = self._solve_with_caps(optimum.trial.seconds)
        return optimum, uplink.power_watts(snr).clip(max=self._max_power_watts)

    def solve_with_floors(self, power_watts: Floats) -> tuple[float, Floats] | None:
        """The best upload time and powers, if those that are best without floors break one."""
        devices = self._scenario.devices
        if not (has_power_floor(devices) and (power_watts < devices.min_power_watts).any()):
            return None

        def raised(seconds: float) -> Floats:
            power = self._uplink.power_watts(self._uplink.cost_and_snr(seconds)[1])
            return np.clip(power, devices.min_power_watts, devices.max_power_watts)

        is_small = len(devices) <= MOST_EXACT_DEVICES
        power_at = FlooredUplink(self._scenario).power_watts if is_small else raised

        def joules(seconds: float) -> float:
            watts = dot(power_at(seconds), 1 / devices.amplifier_efficiency)
            return self._trial(seconds, Upload(seconds * watts, 0.0)).joules

        seconds = golden_section(joules, self._span)
        return seconds, power_at(seconds)

    def training_price_watts(self, upload_seconds: float) -> float:
        """What one more second of training saves, if the round has none to spare."""
        seconds = self.training_seconds(upload_seconds)
        if seconds >= self._ample_seconds:
            return 0.0
        return max(self._compute.price_after(seconds * (1 + _PAST_KINK)) - self._idle_watts, 0.0)

    def training_seconds(self, upload_seconds: float) -> float:
        rest_seconds = self._span.period_seconds - upload_seconds
        return _training_seconds(self._compute, rest_seconds, self._ample_seconds)

    def time_price_watts(self, upload_seconds: float) -> float:
        """What one more second saves, given to whichever of training and upload gains more."""
        seconds = self.training_seconds(upload_seconds)
        if (upload_seconds + seconds) * (1 + 1e-12) < self._span.period_seconds:
            # The search may stop a hair short of the end, so price an upload that reaches it.
            upload, _ = self._uplink.cost_and_snr(self._span.period_seconds - seconds)
            return max(upload.saving_watts - self._circuit_watts - self._idle_watts, 0.0)
        watts = self._compute.price_after(seconds * (1 + _PAST_KINK))
        if self._compute.price_before(seconds * (1 - _PAST_KINK)) <= watts * (1 + 10 * _PAST_KINK):
            # Training could give up time at this price, so the upload cannot be worth more.
            watts = self._compute.price_after(seconds)
        else:
            upload, _ = self._uplink.cost_and_snr(upload_seconds * (1 + _PAST_KINK))
            watts = max(watts, upload.saving_watts - self._circuit_watts)
        return max(watts - self._idle_watts, 0.0)

    def _solve_with_caps(self, first_seconds: float) -> tuple[Optimum, Floats]:
        snr_at: dict[float, Floats] = {}
        ends: dict[bool, float] = {}

        def evaluate(seconds: float) -> Trial:
            upload, snr_at[seconds] = self._uplink.cost_and_snr(seconds)
            trial = self._trial(seconds, upload)
            # Only the nearest trial on each side can be the answer.
            side = trial.slope_watts < 0
            if side in ends:
                del snr_at[ends[side]]
            ends[side] = seconds
            return trial

        if self._is_large:
            sample = self._uplink.sample(_SAMPLE_STEP)
            optimum = minimise_from_sketch(
                evaluate,
                lambda seconds: self._trial(seconds, sample.cost_and_snr(seconds)[0]),
                self._span,
                first_seconds,
                _GAP_WITH_CAPS,
            )
        else:
            optimum = minimise(evaluate, self._span, first_seconds, _GAP_WITH_CAPS)
        return optimum, snr_at[optimum.trial.seconds]

    def _trial(self, seconds: float, upload: Upload) -> Trial:
        training_seconds = self.training_seconds(seconds)
        joules = upload.joules + self._compute.joules(training_seconds)
        joules += self._circuit_watts * seconds + self._idle_watts * (seconds + training_seconds)
        # A longer upload either makes the round longer, or takes its time from training.
        time_watts = self._idle_watts
        if training_seconds < self._ample_seconds:
            time_watts = self._compute.price_after(training_seconds)
        return Trial(seconds, joules, upload.saving_watts, self._circuit_watts + time_watts)


def _upload_span(scenario: Scenario) -> Span:
    training_seconds = float(scenario.min_compute_seconds.max())
    shortest_seconds = shortest_upload_seconds(scenario)
    require_feasible(scenario, scenario.rounds * (training_seconds + shortest_seconds))
    longest_seconds = max(scenario.period_seconds - training_seconds, shortest_seconds)
    return Span(shortest_seconds, longest_seconds, scenario.period_seconds)


def _training_seconds(compute: ComputeCost, rest_seconds: float, ample_seconds: float) -> float:
    """Training takes the rest of the round, unless more time is not worth its idle power."""
    return min(max(rest_seconds, compute.min_seconds), ample_seconds)
