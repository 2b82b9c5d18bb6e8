"""The time and energy of modelled devices' training, as their pacers steer it."""

from collections.abc import Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from fedjoule._control.cpu_models import cpu_model
from fedjoule._control.orders import Assignment
from fedjoule._control.pacing import Pacer, samples_to_go
from fedjoule._types import Floats

_REPORTS_PER_ROUND = 10
# From here on, columns are quicker than one device after another.
MANY_DEVICES = 32

# Seconds, joules above idle, and the slowdown as the pacer saw it.
Cost: TypeAlias = tuple[float, float, float]


class FleetTraining:
    """One attempt's training. Each device's work is its nominal work times its `slowdown`."""

    def __init__(self, assignments: Sequence[Assignment], slowdown: Floats) -> None:
        self._assignments, self._slowdown = assignments, slowdown

    def cost(self, row: int, steps: float, reports_progress: bool) -> Cost:
        assignment = self._assignments[row]
        if reports_progress and steps == assignment.local_steps and row in self._planned_costs:
            return self._planned_costs[row]
        parts = _REPORTS_PER_ROUND if reports_progress else 1
        return _train(assignment, float(self._slowdown[row]), parts, steps)

    def steps_in_time(self, row: int) -> float:
        """What an app that can be stopped has done when its time is up."""
        steps, stop_seconds = (a := self._assignments[row]).local_steps, a.stop_seconds
        if stop_seconds is None:
            return steps
        return steps * min(stop_seconds / self.cost(row, steps, True)[0], 1.0)

    @cached_property
    def _planned_costs(self) -> dict[int, Cost]:
        if len(self._assignments) < MANY_DEVICES:
            return {}
        pacers = {
            row: pacer
            for row, a in enumerate(self._assignments)
            if len(a.compute) == 1 and not a.device.operating_points and (pacer := Pacer(a)).steers
        }
        if not pacers:
            return {}
        assignments, slowdown = [self._assignments[r] for r in pacers], self._slowdown[[*pacers]]
        seconds, joules = _train_cubic_cpus(assignments, [*pacers.values()], slowdown)
        costs = zip(seconds.tolist(), joules.tolist(), slowdown.tolist(), strict=True)
        return dict(zip(pacers, costs, strict=True))


def _train(assignment: Assignment, slowdown: float, parts: int, steps: float) -> Cost:
    device, pacer = assignment.device, Pacer(assignment)
    part_samples = steps * device.samples * slowdown / parts
    cpu, now, joules = cpu_model(device), 0.0, 0.0
    for part in range(parts):
        samples_left, progress = part_samples, part / parts * steps / assignment.local_steps or None
        while True:
            hertz, until, knobs = pacer.next_pace(now, progress)
            if hertz is None:
                # Left to itself, the CPU runs as the plan forecasts.
                hertz, _, knobs = assignment.compute[-1]
            speed, watts = cpu.speed(hertz, knobs), cpu.watts(hertz, knobs)
            switching = pacer.switched_seconds - now if pacer.switched_seconds > now else 0.0
            seconds = switching + samples_left / speed
            if until is None or now + seconds <= until:
                break
            joules += watts * (until - now)
            samples_left -= speed * max(until - now - switching, 0.0)
            now, progress = until, None
        joules += watts * seconds
        now += seconds
    return now, joules, pacer.slowdown(now, steps)


def _train_cubic_cpus(
    assignments: list[Assignment], pacers: list[Pacer], slowdown: Floats
) -> tuple[Floats, Floats]:
    """`_train` in columns, for steered CPUs of the cubic law that do their planned steps."""
    forecast, due, grace, slowest, fastest = np.array([pacer.steering for pacer in pacers]).T
    samples, capacitance, speed_per_hertz, top_hertz, hertz, until = np.array(
        [
            (
                a.local_steps * (device := a.device).samples,
                device.capacitance,
                device.flops_per_cycle / device.flops_per_sample,
                device.max_frequency_hertz,
                *a.compute[0][:2],
            )
            for a in assignments
        ]
    ).T
    part_samples = samples * slowdown / _REPORTS_PER_ROUND
    now, joules = np.zeros((2, len(pacers)))
    for part in range(_REPORTS_PER_ROUND):
        if part:
            left = samples_to_go(part * part_samples, part / _REPORTS_PER_ROUND, forecast)
            wanted = np.divide(left, due - now, out=np.full(len(now), np.inf), where=due > now)
            speed = np.minimum(np.maximum(wanted, slowest), fastest)
            hertz = np.minimum(speed / speed_per_hertz, top_hertz)
            until = now + (left / speed + grace)
        # What is not done when the pace runs out is done flat out.
        needed = part_samples / (hertz * speed_per_hertz)
        paced = np.minimum(needed, until - now)
        hurried = (needed - paced) * hertz / top_hertz
        joules += capacitance * (hertz**3 * paced + top_hertz**3 * hurried)
        now += paced + hurried
    return now, joules
