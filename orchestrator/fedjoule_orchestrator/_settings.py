"""What an operator chooses when starting the orchestrator."""

from dataclasses import dataclass
from pathlib import Path

from fedjoule_proto._channels import Address

DEFAULT_POLICY = "joint-tdma"
USUAL_LEASE_SECONDS = 4.0
HEARTBEATS_PER_LEASE = 4
# Each takes the event loop about 0.3 ms, with its answer.
_MOST_HEARTBEATS_PER_SECOND = 500
_LONGEST_GROWN_LEASE_SECONDS = 10


@dataclass(frozen=True, kw_only=True)
class Settings:
    state_dir: Path
    listen: Address
    metrics: Address
    # The folder that `fedjoule certs init` made. None for plain text.
    certs_dir: Path | None = None
    # The certificate and the key of `metrics`. None for plain text.
    metrics_tls: tuple[Path, Path] | None = None
    # With one, `metrics` answers only those who send what it holds.
    metrics_token_file: Path | None = None
    # For runs that name none.
    policy: str = DEFAULT_POLICY
    # After this long a silence a device counts as gone, and restores its hardware.
    lease_seconds: float = USUAL_LEASE_SECONDS
    # A large fleet gets a longer one, so that its heartbeats leave time for its rounds.
    lease_grows: bool = True
    # The most disk that replies kept for resuming may take, over all runs. None follows the disk.
    journal_bytes: int | None = None
    # Leave out each device's series. The fleet's totals stay.
    metrics_totals: bool = False
    # How long the series of a device outlast its leaving.
    metrics_expiry_seconds: float = 900.0
    max_devices: int = 5000
    max_update_bytes: int = 2**30

    def lease_seconds_for(self, devices: int) -> float:
        if not self.lease_grows:
            return self.lease_seconds
        # In whole seconds, so that devices are seldom told of a change.
        needed_seconds = devices * HEARTBEATS_PER_LEASE // _MOST_HEARTBEATS_PER_SECOND
        return max(self.lease_seconds, min(needed_seconds, _LONGEST_GROWN_LEASE_SECONDS))
