"""What happened in a round, as policies, selectors and the controller see it."""

from collections.abc import Sequence
from dataclasses import dataclass

from fedjoule._types import Bools, Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class RoundRecord:
    """One finished round. Columns follow `ids`, and NaN stands for what was not observed."""

    round: int
    policy: str
    # On the run's clock, from before the round was planned until its last update arrived.
    start_seconds: float
    duration_seconds: float
    # The part of the duration that went on planning and on sending out the model.
    setup_seconds: float
    # The length of the round in its plan.
    planned_seconds: float

    ids: Sequence[str]
    delivered: Bools
    gain: Floats
    # The work that training took, over the work that the device's specs predict.
    slowdown: Floats
    compute_seconds: Floats
    update_bits: Floats
    power_watts: Floats
    granted_rate_bps: Floats
    upload_seconds: Floats
    energy_joules: Floats
    loss: Floats
    battery_fraction: Floats
