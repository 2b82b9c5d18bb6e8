"""The local work that a plan gives a device, in the terms in which its app is told."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from fedjoule._control.orders import Assignment, update_scale


class Work(NamedTuple):
    # Progress is reported as a share of these.
    steps: float
    # Where `fedjoule.batches` stops. None leaves the app to do what it usually does.
    most_steps: float | None
    stop_seconds: float | None
    config: dict[str, Any]
    steps_key: str
    # What the app reads from that key, if not its usual value. `batches` cuts the last pass short.
    whole_steps: int | None
    reference_steps: float
    work_correction: float

    def run_config(self, usual: Mapping[str, Any]) -> dict[str, Any]:
        if self.whole_steps is None or self.steps_key not in usual:
            return dict(usual)
        return {**usual, self.steps_key: self.whole_steps}

    def steps_done(self, said: float | None, usual: Mapping[str, Any]) -> float:
        """An app that has not said is taken to have done what its run config asks."""
        asked = self.run_config(usual).get(self.steps_key)
        return said or (asked if isinstance(asked, int | float) and asked > 0 else self.steps)

    def update_scale(self, steps_done: float) -> float:
        return update_scale(self.reference_steps, self.work_correction, steps_done)


def work_of(assignment: Assignment, usual_steps: float, steps_key: str) -> Work:
    """A plan that keeps the scenario's `usual_steps` leaves the app's run config alone."""
    steps = assignment.local_steps
    is_own = steps != usual_steps
    return Work(
        steps=steps,
        most_steps=steps if is_own else None,
        stop_seconds=assignment.stop_seconds,
        config=dict(assignment.config),
        steps_key=steps_key,
        whole_steps=math.ceil(steps - 1e-9) if is_own else None,
        reference_steps=assignment.reference_steps,
        work_correction=assignment.work_correction,
    )
