"""What happened in a round, as policies, selectors and the controller see it."""

from collections.abc import Sequence
from dataclasses import dataclass

from fedjoule._types import Bools, Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class RoundRecord:
    """The finished `round`, which `policy` planned to take `planned_seconds`.

    It took `duration_seconds` from `start_seconds` on the run's clock until its last update came.
    Of those, `setup_seconds` went on planning and on sending out the model.

    The rest are columns that follow `ids`, with NaN for what was not observed. A device trained
    for `compute_seconds`, on `slowdown` times the work that its specs predict, to its `loss`. It
    was granted `granted_rate_bps`, and sent `update_bits` at `power_watts` and `gain` for
    `upload_seconds`. It `delivered` or not, spent `energy_joules`, and has `battery_fraction` left.
    """

    round: int
    policy: str
    start_seconds: float
    duration_seconds: float
    setup_seconds: float
    planned_seconds: float

    ids: Sequence[str]
    delivered: Bools
    gain: Floats
    slowdown: Floats
    compute_seconds: Floats
    update_bits: Floats
    power_watts: Floats
    granted_rate_bps: Floats
    upload_seconds: Floats
    energy_joules: Floats
    loss: Floats
    battery_fraction: Floats
