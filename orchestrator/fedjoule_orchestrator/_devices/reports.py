"""Check what an agent says. A device may be broken, so none of its figures is taken on trust."""

import math
import time
from typing import get_args

from fedjoule._inputs import DEVICE
from fedjoule._types import PHASES, EnergySource, MeterScope
from fedjoule_orchestrator._devices.connection import Connection
from fedjoule_orchestrator._ledger.rows import EnergyRow, StandbyRow
from fedjoule_orchestrator._ledger.usage.standby import slot_of
from fedjoule_proto._wire import optional
from fedjoule_proto.v1 import agent_pb2 as pb

LONGEST_BOOT_ID = 64
_SOURCES, _SCOPES = get_args(EnergySource), get_args(MeterScope)
_MOST_WATTS = 1e5
_LONGEST_REPORT_SECONDS = 366 * 86400
_OLDEST_STANDBY_SECONDS = 10 * 366 * 86400


def is_possible_gain(gain: float) -> bool:
    return DEVICE["gain"].low <= gain <= DEVICE["gain"].high


def plausible(value: float | None, low: float = 0.0, high: float = 1e18) -> float | None:
    return value if value is not None and low <= value <= high else None


def present_watts(beat: pb.Heartbeat) -> float | None:
    return beat.power_watts if 0 < beat.power_watts <= _MOST_WATTS else None


def standby_row(device_id: str, report: pb.StandbyReport) -> StandbyRow:
    """Raises `ValueError` for a report that cannot be true."""
    if report.source not in get_args(EnergySource):
        raise ValueError("its source is unknown")
    if not 0 < len(report.id.boot_id) <= LONGEST_BOOT_ID or not 0 < report.id.number < 2**63:
        raise ValueError("its boot id or its number is out of range")
    seconds, read_seconds, joules = report.seconds, report.read_seconds, optional(report, "joules")
    if not (0 < seconds <= _LONGEST_REPORT_SECONDS and 0 <= read_seconds <= seconds * (1 + 1e-9)):
        raise ValueError(f"its meter read {read_seconds:g} s of {seconds:g} s")
    if not 0 <= report.age_seconds <= _OLDEST_STANDBY_SECONDS:
        raise ValueError(f"it ended {report.age_seconds:g} s ago")
    if joules is not None and not 0 <= joules <= _MOST_WATTS * max(seconds, 1):
        raise ValueError(f"it took {joules:g} J in {seconds:g} s")
    ended_at = time.time() - report.age_seconds
    return StandbyRow(
        slot=slot_of(ended_at - seconds / 2),
        device=device_id,
        boot_id=report.id.boot_id,
        number=report.id.number,
        source=report.source,
        started_at=ended_at - seconds,
        ended_at=ended_at,
        seconds=seconds,
        read_seconds=min(read_seconds, seconds),
        joules=joules,
    )


def energy_rows(connection: Connection, report: pb.EnergyReport) -> list[EnergyRow]:
    """Raises `ValueError` for a report that cannot be true."""
    covers = report.covers_with_gpu or report.covers
    if report.source not in _SOURCES or covers not in _SCOPES:
        raise ValueError("its source or its scope is unknown")
    if not 0 <= report.coverage <= 1 or not 0 < report.number < 2**63:
        raise ValueError("its coverage or its number is out of range")
    phases = report.phases[:]
    names = [phase.phase for phase in phases]
    if len(set(names)) < len(names) or not set(names) <= set(PHASES):
        raise ValueError("its phases are unknown or repeated")
    # Each reading of a message's field makes a new object, so these are read once.
    whose = report.run_id, report.round, connection.id, connection.registration.boot_id
    rows, number, how = [], report.number, (report.source, covers, report.coverage, time.time())
    for name, phase in zip(names, phases, strict=True):
        # Only a zero can stand for a missing figure.
        joules = phase.joules or optional(phase, "joules")
        above_idle = phase.above_idle_joules or optional(phase, "above_idle_joules")
        if not 0 <= (seconds := phase.seconds) <= _LONGEST_REPORT_SECONDS:
            raise ValueError(f"{name} lasted {seconds:g} s")
        if joules is not None and not 0 <= joules <= _MOST_WATTS * max(seconds, 1):
            raise ValueError(f"{name} took {joules:g} J in {seconds:g} s")
        most_joules = -math.inf if joules is None else joules * (1 + 1e-9)
        if above_idle is not None and not 0 <= above_idle <= most_joules:
            raise ValueError(f"{name} took {above_idle:g} J above idle, of {joules} J")
        figures = number, name, seconds, joules, above_idle, phase.unresolved
        rows.append(EnergyRow._make(whose + figures + how))
    return rows
