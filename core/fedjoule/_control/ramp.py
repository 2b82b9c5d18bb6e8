"""Pace training whose length is only a guess."""

from dataclasses import replace

from fedjoule._control.cpu_models import cpu_model
from fedjoule._control.orders import Assignment, ComputeStep

# Up to this speed-up the clock doubles. Work that lasts beyond that goes to top speed.
_SPEED_UPS = (2, 4)
_SHARE_OF_THE_PLAN = 0.5


def with_ramp(assignment: Assignment) -> Assignment:
    """Past its planned time the device doubles its speed, where it would have gone flat out.

    Work of twice the guess then costs no more than if it had been known, and takes half as long
    again. Later rounds make up for that.
    """
    steps, cpu = list(assignment.compute), cpu_model(assignment.device)
    if not (steps and assignment.sets_cpu and assignment.stop_seconds is None):
        return assignment
    seconds = _SHARE_OF_THE_PLAN * sum(step.seconds for step in steps)
    planned_speed = max(cpu.speed(step.frequency_hertz, step.knobs) for step in steps)
    for speed in (factor * planned_speed for factor in _SPEED_UPS):
        if speed < cpu.top_speed:
            hertz, _, knobs = steps[-1]
            steps += map(ComputeStep._make, cpu.steps(speed * seconds, speed, hertz, knobs))
    return replace(assignment, compute=(*steps, cpu.top._replace(seconds=seconds)), adapts=False)
