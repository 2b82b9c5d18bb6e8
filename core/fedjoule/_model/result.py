"""The result of a run, real or simulated."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from fedjoule._model.savings import saving
from fedjoule._types import Objective

RESULT_VERSION = 1


@dataclass(frozen=True)
class DeviceEnergy:
    id: str
    energy_joules: float | None
    # None in a run that the first release recorded.
    local_steps: float | None = None


@dataclass(frozen=True, kw_only=True)
class RoundResult:
    """One round, with the devices that delivered an update."""

    round: int
    policy: str
    duration_seconds: float
    devices: list[DeviceEnergy]
    accuracy: float | None = None


@dataclass(frozen=True, kw_only=True)
class DeviceResult:
    """One device over the whole run. A figure that was never read is None."""

    id: str
    planned_joules: float
    energy_joules: float | None
    energy_source: str | None
    above_idle_joules: float | None = None
    phase_joules: dict[str, float] = field(default_factory=dict)
    # What the meter covers (wall, board, cpu...), for what share of the time it read, and which
    # phases were too short for it.
    meter_covers: str | None = None
    meter_coverage: float | None = None
    unresolved_phases: list[str] = field(default_factory=list)
    # Why some of its reports never came, such as "its agent restarted".
    lost_reports: str | None = None


@dataclass(frozen=True, kw_only=True)
class RunResult:
    """What the run `run_id` achieved under `policy`, in total, by `rounds` and by `devices`.

    It reached `accuracy` in `rounds_completed` and `duration_seconds`, of `deadline_seconds`. It
    took `energy_joules`, from `energy_source`, where the rounds' plans sum to `planned_joules`.
    `flat_out_joules` models the same rounds at top frequency and full power; it is None if the
    energy has gaps, which would pass for a saving. `short_of_devices` says that updates are
    missing. `warnings` say what went wrong, and `notes` what else a reader of the figures should
    know. The weights are saved at `model_path`. `ended` says what ended a run that completed:
    "rounds", "app", "target" or "stopped". `flat_out_above_idle_joules` leaves idle power out, as
    the `objective` "above-idle" does. `advice` says what would have used less.

    All devices together sent `upload_bytes` and received `download_bytes`. Without compression
    those would have been `plain_upload_bytes` and `plain_download_bytes`.
    """

    run_id: str
    policy: str
    rounds_completed: int
    accuracy: float | None
    duration_seconds: float
    deadline_seconds: float
    energy_joules: float | None
    planned_joules: float
    energy_source: str | None
    rounds: list[RoundResult]
    devices: list[DeviceResult]
    flat_out_joules: float | None = None
    short_of_devices: bool = False
    warnings: list[str] = field(default_factory=list)
    model_path: str | None = None
    notes: list[str] = field(default_factory=list)
    ended: str | None = "rounds"
    objective: Objective = "above-idle"
    flat_out_above_idle_joules: float | None = None
    advice: list[str] = field(default_factory=list)
    upload_bytes: int | None = None
    download_bytes: int | None = None
    plain_upload_bytes: int | None = None
    plain_download_bytes: int | None = None

    @property
    def met_deadline(self) -> bool:
        return self.duration_seconds <= self.deadline_seconds * (1 + 1e-9)

    @property
    def above_idle_joules(self) -> float | None:
        """None unless every device's idle power is known."""
        figures = [device.above_idle_joules for device in self.devices]
        return None if None in figures or not figures else sum(filter(None, figures), 0.0)

    def to_dict(self) -> dict[str, Any]:
        """The result as `--json` prints it."""
        return {
            "version": RESULT_VERSION,
            **asdict(self),
            "met_deadline": self.met_deadline,
            "above_idle_joules": self.above_idle_joules,
            "saving_total": saving(self.energy_joules, self.flat_out_joules),
            "saving_above_idle": saving(self.above_idle_joules, self.flat_out_above_idle_joules),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Read `data` from `to_dict`. Keys that a later release added are ignored."""
        values = _known(cls, data)
        values["devices"] = [DeviceResult(**_known(DeviceResult, d)) for d in data["devices"]]
        values["rounds"] = [_round_from_dict(entry) for entry in data["rounds"]]
        return cls(**values)


def combined_source(sources: Iterable[str | None]) -> str | None:
    """The one source that these figures share, "mixed", or None if there are no figures."""
    distinct = set(sources) - {None}
    return "mixed" if len(distinct) > 1 else next(iter(distinct), None)


def _round_from_dict(data: Mapping[str, Any]) -> RoundResult:
    values = _known(RoundResult, data)
    values["devices"] = [DeviceEnergy(**_known(DeviceEnergy, d)) for d in data["devices"]]
    return RoundResult(**values)


def _known(record_type: Any, data: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in data.items() if key in record_type.__dataclass_fields__}
