"""The energy of a period: by run, by operator and in standby."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from fedjoule._model import combined_source
from fedjoule_orchestrator._ledger.reader import LedgerReader
from fedjoule_orchestrator._ledger.results import device_ids
from fedjoule_orchestrator._ledger.rows import RunRow
from fedjoule_orchestrator._ledger.summary import Tariff
from fedjoule_orchestrator._ledger.totals import FULL_COVERAGE, Totals

_VERSION = 1
# A row of version 1 has no time of its own, so it gets the end of its round, or else of its run.
_RUN_SQL = """SELECT source, sum(joules), sum(seconds * coverage) FROM energy
    WHERE run_id = ?1 AND (coalesce(received_at, (
        SELECT min(?2 + start_seconds + duration_seconds, ?3) FROM rounds
        WHERE run_id = ?1 AND round = energy.round
    ), ?3) BETWEEN ?4 AND ?5) GROUP BY source"""
# A row that lies across an end of the period counts by the share of its time that is inside.
_STANDBY_SQL = """SELECT device, source, sum(joules * share), sum(read_seconds * share),
        sum(seconds * share), min(share) < 1
    FROM (
        SELECT *, coalesce((min(ended_at, ?2) - max(started_at, ?1)) / (ended_at - started_at), 1)
            AS share
        FROM standby WHERE ended_at > ?1 AND started_at < ?2
    ) GROUP BY device, source ORDER BY device"""


@dataclass
class _Use:
    joules_by_source: dict[str, float] = field(default_factory=dict)
    metered_seconds: float = 0.0
    has_gaps: bool = False

    def add(self, source: str, joules: float | None, metered_seconds: float) -> None:
        self.metered_seconds += metered_seconds
        if joules is not None:
            self.joules_by_source[source] = self.joules_by_source.get(source, 0.0) + joules

    def figures(self, tariff: Tariff) -> dict[str, Any]:
        by_source = dict(sorted(self.joules_by_source.items()))
        joules = sum(by_source.values()) if by_source else None
        return {
            "energy_joules": joules,
            "energy_source": combined_source(by_source),
            "joules_by_source": by_source,
            "metered_device_seconds": self.metered_seconds,
            "has_gaps": self.has_gaps,
            **tariff.charges(joules),
        }


def period_usage(
    ledger: LedgerReader, since: float | None, until: float | None, tariff: Tariff
) -> dict[str, Any]:
    """From `since` up to, but not including, `until`. Both are Unix times, or None for no limit.

    A run's report counts at the moment at which it arrived, so adjacent periods share no joule.
    """
    start, end = -math.inf if since is None else since, math.inf if until is None else until
    runs = list(_runs(ledger, start, end))
    by_operator: dict[str | None, list[_Use]] = defaultdict(list)
    for run, use in runs:
        by_operator[run.operator].append(use)
    devices: dict[str, _Use] = defaultdict(_Use)
    standby_seconds: dict[str, float] = defaultdict(float)
    is_prorated = False
    for id, source, joules, read_seconds, seconds, is_cut in ledger.query(_STANDBY_SQL, start, end):
        devices[id].add(source, joules, read_seconds)
        standby_seconds[id] += seconds
        devices[id].has_gaps = devices[id].metered_seconds < FULL_COVERAGE * standby_seconds[id]
        is_prorated |= bool(is_cut)
    in_runs, standby = _sum(use for _, use in runs), _sum(devices.values())
    return {
        "version": _VERSION,
        "since": _timestamp(since),
        "until": _timestamp(until),
        "tariff": vars(tariff),
        "total": _sum([in_runs, standby]).figures(tariff),
        "in_runs": in_runs.figures(tariff),
        "standby": standby.figures(tariff) | {"is_prorated": is_prorated},
        "runs": [_about(run) | use.figures(tariff) for run, use in runs],
        "operators": [
            {"operator": name, "runs": len(uses)} | _sum(uses).figures(tariff)
            for name, uses in sorted(by_operator.items(), key=lambda each: each[0] or "\U0010ffff")
        ],
        "standby_devices": [{"device": id} | use.figures(tariff) for id, use in devices.items()],
    }


def _runs(ledger: LedgerReader, start: float, end: float) -> Iterator[tuple[RunRow, _Use]]:
    last = math.nextafter(end, -math.inf)
    for run in ledger.select(RunRow, "1 ORDER BY started_at"):
        times = (run.started_at, run.updated_at, start, last)
        sums = ledger.query(_RUN_SQL, run.run_id, *times).fetchall()
        if sums or start <= run.started_at < end:
            totals = Totals(run.run_id).extended(ledger).devices(device_ids(run))
            use = _Use(has_gaps=any(total.gap for total in totals))
            for source, joules, read_seconds in sums:
                use.add(source, joules, read_seconds)
            yield run, use


def _about(run: RunRow) -> dict[str, Any]:
    return {
        "run_id": run.run_id,
        "name": run.name,
        "operator": run.operator,
        "state": run.state,
        "started_at": _timestamp(run.started_at),
    }


def _sum(uses: Iterable[_Use]) -> _Use:
    total = _Use()
    for use in uses:
        total.metered_seconds += use.metered_seconds
        total.has_gaps |= use.has_gaps
        for source, joules in use.joules_by_source.items():
            total.add(source, joules, 0.0)
    return total


def _timestamp(unix_seconds: float | None) -> str | None:
    if unix_seconds is None:
        return None
    return datetime.fromtimestamp(unix_seconds, UTC).isoformat(timespec="seconds")
