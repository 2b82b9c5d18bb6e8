"""The series that come from files, and so survive a restart: the last run, and certificates."""

import logging
import math
from pathlib import Path

from fedjoule import InputError
from fedjoule_orchestrator._ledger.reader import read_ledger
from fedjoule_orchestrator._ledger.rows import PLANNED_JOULES_SQL, RunRow
from fedjoule_orchestrator._metrics.counters import OUTCOMES
from fedjoule_orchestrator._metrics.exposition import Exposition, Samples, by
from fedjoule_orchestrator._security.certificate_expiry import certificate_expiries
from fedjoule_orchestrator._settings import Settings

_log = logging.getLogger(__name__)

_LAST_RUN_GAUGES = {
    "run_outcome": "1 for the way in which the last run ended, and 0 for the others.",
    "run_energy_joules": "Energy that devices reported in the last run.",
    "run_planned_energy_joules": "Planned energy of the last run.",
    "run_meter_coverage_ratio": "Share of metered time of the last run.",
    "run_duration_seconds": "Duration of the last run.",
    "run_deadline_seconds": "Deadline of the last run.",
    "run_end_timestamp_seconds": "Unix time at the end of the last run.",
    "success_timestamp_seconds": "Unix time at which a run last completed.",
}


class StoredSeries:
    """It reads the ledger again only after a run has begun or ended. One thread at a time."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._revision = -1
        self._last_run: dict[str, Samples] = {}

    def write_last_run(self, out: Exposition, revision: int) -> None:
        if revision != self._revision:
            try:
                self._last_run, self._revision = _read_last_run(self._settings.state_dir), revision
            except InputError as error:
                self._last_run = {}
                _log.warning("the metrics lack the last run: %s", error)
        for name, meaning in _LAST_RUN_GAUGES.items():
            out.gauge(f"last_{name}", meaning, self._last_run.get(name))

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


def _read_last_run(state_dir: Path) -> dict[str, Samples]:
    with read_ledger(state_dir) as ledger:
        ended = ledger.select(RunRow, "state != 'running' ORDER BY updated_at DESC LIMIT 1")
        if (row := next(ended, None)) is None:
            return {}
        sums = ledger.query(
            """SELECT source, sum(joules), sum(seconds), sum(seconds * coverage) FROM energy
               WHERE run_id = ? GROUP BY source""",
            row.run_id,
        ).fetchall()
        (planned_joules,) = ledger.query(
            f"""SELECT sum({PLANNED_JOULES_SQL})
               FROM parts WHERE run_id = ?""",
            row.run_id,
        ).fetchone()
        (success_at,) = ledger.query(
            "SELECT max(updated_at) FROM runs WHERE state = 'completed'"
        ).fetchone()
    seconds, read_seconds = sum(each[2] for each in sums), sum(each[3] for each in sums)
    return {
        "run_outcome": by("outcome", {each: each == row.state for each in OUTCOMES}),
        "run_energy_joules": by("source", {source: joules for source, joules, *_ in sums}),
        "run_planned_energy_joules": planned_joules,
        "run_meter_coverage_ratio": min(read_seconds / seconds, 1.0) if seconds else None,
        "run_duration_seconds": row.elapsed_seconds,
        "run_deadline_seconds": row.deadline_seconds,
        "run_end_timestamp_seconds": row.updated_at,
        "success_timestamp_seconds": success_at,
    }
