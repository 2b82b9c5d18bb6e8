"""The series that come from files, and so survive a restart: the last run, and certificates."""

import logging
import math
from pathlib import Path
from typing import NamedTuple

from fedjoule import InputError
from fedjoule_orchestrator._ledger.reader import read_ledger
from fedjoule_orchestrator._ledger.rows import RunRow
from fedjoule_orchestrator._metrics.counters import OUTCOMES
from fedjoule_orchestrator._metrics.exposition import Exposition, by
from fedjoule_orchestrator._security.certificate_expiry import certificate_expiries
from fedjoule_orchestrator._settings import Settings

_log = logging.getLogger(__name__)


class _LastRun(NamedTuple):
    row: RunRow
    joules_by_source: dict[str, float | None]
    planned_joules: float | None
    coverage: float | None
    # Unix time; of an earlier run, if this one did not complete.
    last_success_at: float | None


class StoredSeries:
    """It reads the ledger again only after a run has begun or ended. One thread at a time."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._revision = -1
        self._last_run: _LastRun | None = None

    def write_last_run(self, out: Exposition, revision: int) -> None:
        if revision != self._revision:
            try:
                self._last_run, self._revision = _read_last_run(self._settings.state_dir), revision
            except InputError as error:
                self._last_run = None
                _log.warning("the metrics lack the last run: %s", error)
        last = self._last_run
        out.gauge(
            "last_run_outcome",
            "1 for the way in which the last run ended, and 0 for the others.",
            by("outcome", {each: each == last.row.state for each in OUTCOMES}) if last else None,
        )
        out.gauge(
            "last_run_energy_joules",
            "Energy that devices reported in the last run.",
            by("source", last.joules_by_source) if last else None,
        )
        figures = {
            "planned_energy_joules": ("Planned energy", last.planned_joules if last else None),
            "meter_coverage_ratio": ("Share of metered time", last.coverage if last else None),
            "duration_seconds": ("Duration", last.row.elapsed_seconds if last else None),
            "deadline_seconds": ("Deadline", last.row.deadline_seconds if last else None),
            "end_timestamp_seconds": (
                "Unix time at the end",
                last.row.updated_at if last else None,
            ),
        }
        for name, (meaning, figure) in figures.items():
            out.gauge(f"last_run_{name}", f"{meaning} of the last run.", figure)
        out.gauge(
            "last_success_timestamp_seconds",
            "Unix time at which a run last completed.",
            last.last_success_at if last else None,
        )

    def write_certificates(self, out: Exposition) -> None:
        expiries: dict[tuple[tuple[str, str], ...], float] = {}
        for role, name, expires_at in certificate_expiries(self._settings):
            is_pooled = self._settings.metrics_totals and role == "device"
            labels = (("role", role),) if is_pooled else (("name", name), ("role", role))
            expiries[labels] = min(expires_at, expiries.get(labels, math.inf))
        out.gauge(
            "certificate_expiry_timestamp_seconds",
            "Unix time at which a holder's newest certificate expires.",
            ((dict(labels), expires_at) for labels, expires_at in expiries.items()),
        )


def _read_last_run(state_dir: Path) -> _LastRun | None:
    with read_ledger(state_dir) as ledger:
        ended = ledger.select(RunRow, "state != 'running' ORDER BY updated_at DESC LIMIT 1")
        if (row := next(ended, None)) is None:
            return None
        sums = ledger.query(
            """SELECT source, sum(joules), sum(seconds), sum(seconds * coverage) FROM energy
               WHERE run_id = ? GROUP BY source""",
            row.run_id,
        ).fetchall()
        (planned_joules,) = ledger.query(
            """SELECT sum(planned_compute_joules + planned_upload_joules + planned_idle_joules)
               FROM parts WHERE run_id = ?""",
            row.run_id,
        ).fetchone()
        (success_at,) = ledger.query(
            "SELECT max(updated_at) FROM runs WHERE state = 'completed'"
        ).fetchone()
    seconds, read_seconds = sum(each[2] for each in sums), sum(each[3] for each in sums)
    coverage = min(read_seconds / seconds, 1.0) if seconds else None
    joules_by_source = {source: joules for source, joules, *_ in sums}
    return _LastRun(row, joules_by_source, planned_joules, coverage, success_at)
