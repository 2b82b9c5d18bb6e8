"""A device's own decisions within a round: how fast to train, and how to send.

Agents import this, so it stays light. It works on one device at a time, in plain floats.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from fedjoule._control.cpu_models import Step, cpu_model
from fedjoule._control.orders import AT_LIMIT, Assignment, ComputeStep, UploadRequest
from fedjoule._fleet.setting import NO_KNOBS, Knobs, Setting
from fedjoule._model.radio import LN2
from fedjoule._types import Floats

_Work = TypeVar("_Work", float, Floats)
_SAME = 1e-9
_LEAST_BPS = 1e-100
# Far beyond any radio's power, and short of an overflow.
_MOST_NATS = 200.0
# The plan's forecast counts for as much as this share of the work, seen at first hand.
_FORECAST_WEIGHT = 0.04
# A forecast from progress reports may overrun by this share of the planned time, since the app
# still has to pack its update after its last report.
_REPORTED_GRACE = 0.05
# No report slows a CPU below this share of its planned speed, in case the report is wrong.
_SLOWEST_SHARE = 0.5
# An update may be this many times its planned size before it is hurried.
_OVERSIZED = 1.5


class Pace(NamedTuple):
    """Run at this setting, and ask again at that time. None: leave it; no need to ask."""

    frequency_hertz: float | None
    until_seconds: float | None
    knobs: Knobs = NO_KNOBS

    @property
    def setting(self) -> Setting | None:
        return None if self.frequency_hertz is None else Setting(self.frequency_hertz, *self.knobs)


class Steering(NamedTuple):
    """What a pacer steers by, once progress is reported."""

    # The plan's forecast of the work, weighted.
    forecast_samples: float
    due_seconds: float
    grace_seconds: float
    slowest_speed: float
    fastest_speed: float


class Pacer:
    """Chooses the setting during one round's training.

    Call `update` at the start, on each progress report, and when a `Pace` runs out. Times count
    from the start of training.
    """

    def __init__(self, assignment: Assignment) -> None:
        device = assignment.device
        self._assignment = assignment
        self._cpu = cpu_model(device)
        self._nominal_samples = assignment.local_steps * device.samples
        steps = [step for step in assignment.compute if step.seconds > 0]
        self._planned_seconds = sum(step.seconds for step in steps)
        self._planned_speed = self._nominal_samples * assignment.slowdown / self._planned_seconds
        due_seconds = self._planned_seconds
        if self._planned_speed <= self._cpu.slowest_speed * (1 + _SAME):
            # It was to finish early and idle, so it is not late until its upload is.
            due_seconds = max(due_seconds, assignment.upload_start_seconds)
        at_highest = self._cpu.is_highest(steps[0].frequency_hertz, steps[0].knobs)
        is_held = assignment.compute_price_watts is None and at_highest and len(steps) == 1
        self.steers = assignment.sets_cpu and assignment.adapts and not is_held
        self.steering = Steering(
            _FORECAST_WEIGHT * self._nominal_samples * assignment.slowdown,
            due_seconds,
            _REPORTED_GRACE * self._planned_seconds,
            *self._speed_range(steps),
        )
        # The steps to follow, and when the first began.
        self._steps: Sequence[Step] = steps
        self._steps_start_seconds = 0.0
        self._hertz, _, self._knobs = steps[0]
        self._speed = self._cpu.speed(self._hertz, self._knobs)
        # When the latest switch is over. A plan of two steps starts with one, back to its first.
        self.switched_seconds = self._cpu.switch_seconds * (len(steps) > 1)
        self._seconds = 0.0
        self._samples_done = 0.0
        self._progress = 0.0

    def update(self, elapsed_seconds: float, progress: float | None = None) -> Pace:
        """The pace from now on. A report that shows no advance is ignored."""
        return Pace._make(self.next_pace(elapsed_seconds, progress))

    def next_pace(
        self, elapsed_seconds: float, progress: float | None
    ) -> tuple[float | None, float | None, Knobs]:
        """`update` as a plain tuple. The simulator calls it for every report."""
        self._advance(elapsed_seconds)
        if not self._assignment.sets_cpu:
            return None, None, NO_KNOBS
        now = self._seconds
        if self.steers and progress is not None and self._progress < progress < math.inf:
            self._progress = progress if progress < 1 else 1.0
            self._steps, self._steps_start_seconds = self._remaining_steps(), now
        until_seconds, is_over = self._steps_start_seconds, False
        for hertz, seconds, knobs in self._steps:  # noqa: B007
            until_seconds += seconds
            if now < until_seconds:
                break
        else:
            hertz, _, knobs = self._cpu.top if self.steers else self._steps[-1]
            is_over = True
        if hertz != self._hertz or knobs != self._knobs:
            self._hertz, self._knobs, self._speed = hertz, knobs, self._cpu.speed(hertz, knobs)
            self.switched_seconds = now + self._cpu.switch_seconds
        return hertz, None if is_over else until_seconds, knobs

    def slowdown(self, elapsed_seconds: float, steps_done: float | None = None) -> float:
        """The work that training took, over what the device's specs predict for the steps done.

        By default those are the steps that were planned.
        """
        self._advance(elapsed_seconds)
        steps = steps_done or self._assignment.local_steps
        return self._samples_done / (steps * self._assignment.device.samples)

    def _advance(self, elapsed_seconds: float) -> None:
        if elapsed_seconds > (since := self._seconds):
            if since < self.switched_seconds:
                since = min(self.switched_seconds, elapsed_seconds)
            self._samples_done += self._speed * (elapsed_seconds - since)
            self._seconds = elapsed_seconds

    def _remaining_steps(self) -> list[Step]:
        forecast_samples, due_seconds, grace_seconds, slowest, fastest = self.steering
        seconds_left = due_seconds - self._seconds
        if self._progress == 1:
            return [(self._hertz, max(seconds_left, 0) + grace_seconds, self._knobs)]
        samples_left = samples_to_go(self._samples_done, self._progress, forecast_samples)
        speed = samples_left / seconds_left if seconds_left > 0 else math.inf
        if not slowest <= speed <= fastest:
            speed = min(max(speed, slowest), fastest)
        steps = self._cpu.steps(samples_left, speed, self._hertz, self._knobs)
        hertz, seconds, knobs = steps[-1]
        steps[-1] = hertz, seconds + grace_seconds, knobs
        return steps

    def _speed_range(self, steps: list[ComputeStep]) -> tuple[float, float]:
        price = self._assignment.compute_price_watts
        if price is None:
            return self._planned_speed, self._cpu.top_speed
        # Held to the mean speed of a mix, each report would start its slower step again.
        planned = max(self._cpu.speed(hertz, knobs) for hertz, _, knobs in steps)
        return _SLOWEST_SHARE * self._planned_speed, max(self._cpu.speed_worth(price), planned)


def samples_to_go(samples_done: _Work, progress: float, forecast_samples: _Work) -> _Work:
    """The work that is left, by the progress so far and the plan's forecast."""
    return (samples_done + forecast_samples) / (progress + _FORECAST_WEIGHT) * (1 - progress)


def upload_budget_bits(
    assignment: Assignment, gain: float | None, elapsed_seconds: float
) -> float | None:
    """The most bits to code an update to, at the gain that the device now sees. None: no limit.

    `elapsed_seconds` count from the arrival of the model.
    """
    if (due_seconds := assignment.upload_due_seconds) is None:
        return assignment.budget_bits
    # A device that is late keeps half of its time: the fault is not its link's.
    whole_seconds = due_seconds - assignment.upload_start_seconds
    seconds = min(max(due_seconds - elapsed_seconds, whole_seconds / 2), whole_seconds)
    bits = top_rate_bps(assignment, gain) * seconds
    return max(min(bits, assignment.budget_bits or math.inf), 1.0)


def top_rate_bps(assignment: Assignment, gain: float | None) -> float:
    """What a device's band carries at full power and this gain, or else at the planned one."""
    device = assignment.device
    if device.link == "wired":
        return device.max_rate_bps
    if gain is None or not 0 < gain < math.inf:
        gain = device.gain
    nats = math.log1p(device.max_power_watts * gain / assignment.noise_watts)
    bps = device.link_efficiency * assignment.bandwidth_hertz / LN2 * nats
    return min(max(bps, _LEAST_BPS), device.max_rate_bps)


def request_upload(assignment: Assignment, update_bits: float, gain: float | None) -> UploadRequest:
    """The power and rate for an update of this size, at the gain that the device now sees."""
    device = assignment.device
    if device.link == "wired":
        return UploadRequest(update_bits, math.nan, 0.0, device.max_rate_bps)
    if gain is None or not 0 < gain < math.inf:
        gain = device.gain
    snr_per_watt = gain / assignment.noise_watts
    bps_per_nat = device.link_efficiency * assignment.bandwidth_hertz / LN2

    def request(power_watts: float, most_bps: float = math.inf) -> UploadRequest:
        power_watts = min(max(power_watts, device.min_power_watts), device.max_power_watts)
        link_bps = bps_per_nat * math.log1p(power_watts * snr_per_watt)
        rate_bps = min(link_bps, device.max_rate_bps, most_bps)
        return UploadRequest(update_bits, gain, power_watts, rate_bps)

    if not assignment.sets_radio:
        return request(assignment.power_watts)
    if not assignment.adapts:
        return request(assignment.power_watts, assignment.rate_bps)
    if assignment.time_price_watts is None and _at_full_power(assignment):
        return request(assignment.power_watts)
    same_signal_watts = assignment.power_watts * device.gain / gain
    if assignment.time_price_watts is None or assignment.access != "tdma":
        return request(same_signal_watts, assignment.rate_bps)

    # The best rate has (x − 1)·eˣ + 1 = η·g·(price + circuit power), at x nats a second per hertz.
    # The planned x gives this slot's own price, which in a pipelined plan is below the fleet's.
    target = _saving(math.log1p(same_signal_watts * snr_per_watt)) * gain / device.gain
    price = assignment.time_price_watts + device.circuit_power_watts
    # At a limit it says only that the price is no lower.
    if _at_full_power(assignment) or assignment.rate_bps >= device.max_rate_bps * AT_LIMIT:
        target = max(target, device.amplifier_efficiency * snr_per_watt * price)
    elif assignment.power_watts * AT_LIMIT <= device.min_power_watts:
        # The floor set the planned x, which therefore overstates the price.
        target = min(target, device.amplifier_efficiency * snr_per_watt * price)
        if target == 0:
            return request(device.min_power_watts)
    nats = _solve_saving(target)
    if assignment.upload_due_seconds is not None:
        seconds = assignment.upload_due_seconds - assignment.upload_start_seconds
        nats = max(nats, min(update_bits / seconds / bps_per_nat, _MOST_NATS))
    nats = min(nats, device.max_rate_bps / bps_per_nat)
    return request(math.expm1(nats) / snr_per_watt)


def fit_to_slot(assignment: Assignment, request: UploadRequest) -> UploadRequest:
    """For an update far larger than planned: the power that sends it in its slot, or else all.

    The planned rate is the cheapest for the planned size, and may be a crawl for this one.
    """
    device = assignment.device
    if request.update_bits <= _OVERSIZED * device.update_bits:
        return request
    wanted_bps = assignment.rate_bps * request.update_bits / device.update_bits
    return sped_up(assignment, request, wanted_bps)


def sped_up(assignment: Assignment, request: UploadRequest, wanted_bps: float) -> UploadRequest:
    """The request at that rate, or as near to it as full power comes. It is never slowed."""
    device = assignment.device
    if not assignment.sets_radio:
        return request
    snr_per_watt = request.gain / assignment.noise_watts
    bps_per_nat = device.link_efficiency * assignment.bandwidth_hertz / LN2
    most_nats = math.log1p(device.max_power_watts * snr_per_watt)
    nats = min(min(wanted_bps, device.max_rate_bps) / bps_per_nat, most_nats)
    # Under NOMA the others' signals count as noise too, so the power needed cannot be known here.
    watts = math.inf if assignment.access == "noma" else math.expm1(nats) / snr_per_watt
    if (rate_bps := nats * bps_per_nat) <= request.rate_bps:
        return request
    watts = min(max(watts, device.min_power_watts), device.max_power_watts)
    return request._replace(power_watts=watts, rate_bps=rate_bps)


def _at_full_power(assignment: Assignment) -> bool:
    return assignment.power_watts >= assignment.device.max_power_watts * AT_LIMIT


def _saving(nats: float) -> float:
    """(x − 1)·eˣ + 1, by its series where the terms would cancel."""
    if nats < 1e-4:
        return nats * nats * (0.5 + nats / 3)
    return nats * math.exp(nats) - math.expm1(nats)


def _solve_saving(target: float) -> float:
    # Both bounds lie above the root, and from there Newton's steps on a convex curve only descend.
    nats = min(math.sqrt(2 * target), 1 + math.log1p(target))
    while (step := (_saving(nats) - target) / (nats * math.exp(nats))) > 1e-11 * nats:
        nats -= step
    return nats
