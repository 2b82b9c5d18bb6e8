"""What happened in a round, as policies, selectors and the controller see it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from fedjoule._types import Bools, Compression, Floats


def _unobserved() -> Floats:
    return np.array(np.nan)


@dataclass(frozen=True, eq=False, kw_only=True)
class RoundRecord:
    """The finished `round`, which `policy` planned to take `planned_seconds`.

    It took `duration_seconds` from `start_seconds` on the run's clock until its last update came.
    Of those, `setup_seconds` went on planning and on sending out the model. Its `accuracy` is
    known once the model has been evaluated, so a policy sees it in the history. It waited
    `cell_wait_seconds` for other runs that share one of its cells.

    The rest are columns that follow `ids`, with NaN for what was not observed. A device trained
    for `compute_seconds`, on `slowdown` times the work that its specs predict, to its `loss`. It
    was granted `granted_rate_bps`, and sent `update_bits` at `power_watts` and `gain` for
    `upload_seconds`. It `delivered` or not, spent `energy_joules`, and has `battery_fraction` left.

    It did `local_steps`; with 0 it sat out, and did not deliver. If its app uses
    `fedjoule.batches`, `batches_per_step` is the loader's length, or infinite for one without.
    Under `compression` its update had `plain_update_bits` before it was coded to `budget_bits`,
    and it spent `coding_seconds` on that and on decoding. The model came as `download_bits` in
    `download_seconds`, which are no part of the setup where the scenario has a download rate.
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

    accuracy: float | None = None
    compression: Compression = "none"
    cell_wait_seconds: float = 0.0
    local_steps: Floats = field(default_factory=_unobserved)
    batches_per_step: Floats = field(default_factory=_unobserved)
    plain_update_bits: Floats = field(default_factory=_unobserved)
    budget_bits: Floats = field(default_factory=_unobserved)
    download_bits: Floats = field(default_factory=_unobserved)
    download_seconds: Floats = field(default_factory=_unobserved)
    coding_seconds: Floats = field(default_factory=_unobserved)

    def __post_init__(self) -> None:
        for column in fields(self):
            if column.default_factory is _unobserved and not np.ndim(
                v := getattr(self, column.name)
            ):
                object.__setattr__(self, column.name, np.full(len(self.ids), v))
