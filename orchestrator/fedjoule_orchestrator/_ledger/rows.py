"""The ledger's rows. A field that was not observed is None.

A released row only ever gains fields at its end, since its checksum covers them in order.
"""

from typing import Literal, NamedTuple, TypeAlias

RunState: TypeAlias = Literal["running", "completed", "failed", "interrupted"]
EventKind: TypeAlias = Literal["warning", "policy", "fallback", "resumed", "short", "stopped"]


class RunRow(NamedTuple):
    run_id: str
    name: str
    state: RunState
    error: str
    # Unix time.
    started_at: float
    updated_at: float
    # The policy of the next round, or of the last.
    policy: str
    rounds: int
    deadline_seconds: float
    # The run's clock at its last exchange or evaluation.
    elapsed_seconds: float
    # With what the agents reported at the start, and the deadline in seconds.
    scenario_json: str
    # The `RunRequest` in protobuf's JSON form: app, seed, versions, run config and the rest.
    settings_json: str
    # What ended a run that completed: "rounds", "app", "target" or "stopped". None in a row of
    # version 1. Until it completes, "stopped" marks a stop that was asked for.
    ended: str | None = None
    # Who started it. None where that is not known, as in a row of version 1.
    operator: str | None = None

    @property
    def ending(self) -> str | None:
        return (self.ended or "rounds") if self.state == "completed" else None

    @property
    def is_stopping(self) -> bool:
        return self.ended == "stopped" and self.state in ("running", "interrupted")


class RoundRow(NamedTuple):
    run_id: str
    round: int
    policy: str
    access: str
    # On the run's clock, from before planning until the last update arrived.
    start_seconds: float
    duration_seconds: float
    # Planning and coding the model, then sending it out. The round's own clock starts after these.
    setup_seconds: float
    planning_seconds: float
    planned_seconds: float
    reserve_seconds: float
    slack_seconds: float
    # Modelled: this round at top frequency and full power, and the idle wait before it.
    flat_out_joules: float
    # None in a row of version 1.
    flat_out_above_idle_joules: float | None = None
    # "none", "lossless" or "auto".
    compression: str | None = None
    # For other runs in its cells.
    cell_wait_seconds: float | None = None


# `DeviceRoundRow.planned_joules`, for a query.
PLANNED_JOULES_SQL = """planned_compute_joules + planned_upload_joules + planned_idle_joules
    + coalesce(planned_download_joules, 0)"""


class DeviceRoundRow(NamedTuple):
    """One device's part in one round. Times are on the round's clock."""

    run_id: str
    round: int
    device: str
    # Why it delivered no update; None if it did.
    failure: str | None
    # A mean over training. None, as is the power, where left to the operating system.
    planned_frequency_hertz: float | None
    planned_power_watts: float | None
    planned_compute_seconds: float
    planned_upload_start_seconds: float
    planned_upload_seconds: float
    # These two include the idle power drawn meanwhile, as observed phases do.
    planned_compute_joules: float
    planned_upload_joules: float
    planned_idle_joules: float
    frequency_hertz: float | None
    power_watts: float | None
    compute_seconds: float | None
    slowdown: float | None
    throttled: bool | None
    gain: float | None
    update_bits: float | None
    granted_power_watts: float | None
    granted_rate_bps: float | None
    upload_start_seconds: float | None
    upload_seconds: float | None
    # From the granted start until the upload's first message reached the orchestrator.
    lateness_seconds: float | None
    # All that it reported since its previous part. This is what counts against its budget.
    spent_joules: float | None
    loss: float | None
    battery_fraction: float | None
    # From here on a row of version 1 has None. A device that sat out was planned 0 steps.
    planned_local_steps: float | None = None
    planned_budget_bits: float | None = None
    planned_config_json: str | None = None
    planned_download_seconds: float | None = None
    planned_download_joules: float | None = None
    local_steps: float | None = None
    # The length of the app's loader, where it used `fedjoule.batches`.
    batches_per_step: float | None = None
    download_seconds: float | None = None
    # Means over training, as the frequency is. None where left to the operating system.
    planned_gpu_frequency_hertz: float | None = None
    planned_memory_frequency_hertz: float | None = None
    planned_cores: float | None = None
    planned_power_limit_watts: float | None = None
    gpu_frequency_hertz: float | None = None
    memory_frequency_hertz: float | None = None
    cores: float | None = None
    power_limit_watts: float | None = None
    # As they travelled, like `update_bits`.
    download_bits: float | None = None
    plain_update_bits: float | None = None
    coding_seconds: float | None = None
    # When its turn to receive the model came. None where devices do not take turns.
    planned_download_start_seconds: float | None = None
    download_start_seconds: float | None = None
    # "radio" or "wired". The cell is "" for that of [channel], and None on a wire.
    link: str | None = None
    cell: str | None = None

    @property
    def planned_joules(self) -> float:
        joules = self.planned_compute_joules + self.planned_upload_joules + self.planned_idle_joules
        return joules + (self.planned_download_joules or 0.0)

    @property
    def sat_out(self) -> bool:
        return self.planned_local_steps == 0


class EnergyRow(NamedTuple):
    """One phase of one report. The device, its boot and the number name a report for good."""

    run_id: str
    round: int
    device: str
    boot_id: str
    number: int
    phase: str
    seconds: float
    joules: float | None
    above_idle_joules: float | None
    unresolved: bool
    source: str
    covers: str
    coverage: float
    # Unix time. None in a row of version 1.
    received_at: float | None = None


class StandbyRow(NamedTuple):
    """What one agent process metered outside runs, in one hour or, once that is old, in one day.

    Writing a row adds it to the one that has its slot, device and boot.
    """

    # Unix time at the start of the hour or the day.
    slot: int
    device: str
    boot_id: str
    # That of the latest report in it, so that a report which is sent again is known.
    number: int
    source: str
    # Unix time. Runs may have taken some of the time between these two.
    started_at: float
    ended_at: float
    seconds: float
    # The part of `seconds` for which the meter gave readings.
    read_seconds: float
    joules: float | None

    def plus(self, other: "StandbyRow") -> "StandbyRow":
        readings = [row.joules for row in (self, other) if row.joules is not None]
        return self._replace(
            number=max(self.number, other.number),
            started_at=min(self.started_at, other.started_at),
            ended_at=max(self.ended_at, other.ended_at),
            seconds=self.seconds + other.seconds,
            read_seconds=self.read_seconds + other.read_seconds,
            joules=sum(readings) if readings else None,
        )


class EvaluationRow(NamedTuple):
    run_id: str
    # 0 is the initial model.
    round: int
    accuracy: float | None
    loss: float | None
    # The model or its accuracy was not finite, so no earlier round's accuracy stands for it.
    has_diverged: bool | None = None


class EventRow(NamedTuple):
    run_id: str
    # The round in progress, or else the next.
    round: int
    at_seconds: float
    kind: EventKind
    text: str


class ExchangeRow(NamedTuple):
    """What a replay needs, beside the replies in the journal."""

    run_id: str
    sequence: int
    # Of the messages and their addressees.
    request_checksum: int
    # [[call, node ids, connected]]: each answer to ListNodes, from the call at which it held.
    listings_json: str
    # [[node id, failure code or null, reason, bytes]], in the order of the journal's file.
    replies_json: str
    replies_checksum: int
    # The devices that were in the run at the time.
    members_json: str
    # The payloads to and from all devices, over all attempts: as they travelled, and as they would
    # have without compression. None in a row of version 1.
    upload_bytes: int | None = None
    download_bytes: int | None = None
    plain_upload_bytes: int | None = None
    plain_download_bytes: int | None = None
    # With any that this exchange completed. None in a row of version 1.
    rounds_completed: int | None = None
    # After a pull that left a round open: its row so far, then the parts that this pull added. A
    # run that is taken up again enters those.
    open_round_json: str | None = None


class AppRow(NamedTuple):
    """A bundle that devices were offered. It stays if its run never starts, or is pruned."""

    run_id: str
    # SHA-256 in hex.
    digest: str
    # The name in the sender's certificate. None in plain text.
    operator: str | None
    name: str
    version: str
    size_bytes: int
    # Unix time.
    sent_at: float


TRAFFIC_COLUMNS = ("upload_bytes", "download_bytes", "plain_upload_bytes", "plain_download_bytes")


Row: TypeAlias = (
    RunRow
    | RoundRow
    | DeviceRoundRow
    | EnergyRow
    | EvaluationRow
    | EventRow
    | ExchangeRow
    | StandbyRow
    | AppRow
)

TABLES: dict[type, str] = {
    RunRow: "runs",
    RoundRow: "rounds",
    DeviceRoundRow: "parts",
    EnergyRow: "energy",
    EvaluationRow: "evaluations",
    EventRow: "events",
    ExchangeRow: "exchanges",
    StandbyRow: "standby",
    AppRow: "apps",
}
