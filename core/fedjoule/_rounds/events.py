"""What a `RoundMachine` is told, and what it answers. Times are on the driver's clock."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

from fedjoule._control.orders import UploadRequest


class Received(NamedTuple):
    """A device has its message."""

    id: str
    seconds_ago: float = 0.0


class Ready(NamedTuple):
    """A device has trained, and asks to upload."""

    id: str
    request: UploadRequest


class Brief(NamedTuple):
    """A device has trained, and its upload is so brief that it sends without asking."""

    id: str


class Uploading(NamedTuple):
    id: str
    started_at: float
    bits: float
    arrived_share: float


class Answered(NamedTuple):
    id: str
    compute_seconds: float | None = None


class Failed(NamedTuple):
    id: str
    reason: str
    # Trying again would end the same way.
    is_lasting: bool = False
    # How much of its message and its reply has arrived, where that is kept for another try.
    kept_bytes: int = 0


class Returned(NamedTuple):
    """A device that was lost is back, and can go on with its task."""

    id: str


class Tick(NamedTuple):
    """The machine's `wake_at` has come."""


class Checked(NamedTuple):
    """The answer to `CheckReplies`: why each unusable reply was dropped."""

    faults: Mapping[str, str]


class SendGrant(NamedTuple):
    id: str
    start_at: float
    power_watts: float
    rate_bps: float


class CancelTask(NamedTuple):
    id: str
    reason: str


class ResendTask(NamedTuple):
    id: str


class CheckReplies(NamedTuple):
    ids: list[str]


class Commit(NamedTuple):
    ids: list[str]


class Retry(NamedTuple):
    problem: str


class GiveUp(NamedTuple):
    problem: str


Event: TypeAlias = (
    Received | Ready | Brief | Uploading | Answered | Failed | Returned | Tick | Checked
)
Verdict: TypeAlias = Commit | Retry | GiveUp
Action: TypeAlias = SendGrant | CancelTask | ResendTask | CheckReplies | Verdict
