"""A run's sums by device and by round. More rounds can be added without reading the rest again."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, groupby
from operator import itemgetter
from typing import Any, NamedTuple, Self

from fedjoule._model import DeviceResult, combined_source
from fedjoule._types import PHASES
from fedjoule_orchestrator._ledger.reader import LedgerReader
from fedjoule_orchestrator._ledger.rows import PLANNED_JOULES_SQL

EVERY_ROUND = 2**62
FULL_COVERAGE = 0.995
_RANGE = "run_id = ? AND round > ? AND round <= ?"


class _Meter(NamedTuple):
    device: str
    boot_id: str
    phase: str
    source: str
    covers: str


class _Readings(NamedTuple):
    first_round: int
    last_round: int
    joules: float | None
    above_idle_joules: float | None
    seconds: float
    read_seconds: float
    unresolved: int


class Parts(NamedTuple):
    """The parts of one device, or of one round."""

    first_round: int
    last_round: int
    planned_joules: float
    asked: int
    delivered: int
    # Of the rounds alone, without evaluations. None in a run of the first release.
    local_steps: float | None
    upload_bytes: float | None
    download_bytes: float | None


class DeviceTotal(NamedTuple):
    result: DeviceResult
    parts: Parts | None
    # Why its total leaves out energy that no meter saw; None if it is whole.
    gap: str | None


@dataclass(frozen=True)
class Totals:
    run_id: str
    through_round: int = -1
    energy_rows: int = 0
    round_joules: dict[int, float] = field(default_factory=dict)
    round_parts: dict[int, Parts] = field(default_factory=dict)
    # Each policy with the round from which it planned, once for each time that it took over.
    policy_changes: tuple[tuple[int, str], ...] = ()
    # They take in a round that was begun and never completed, as far as it was reported.
    is_broken_off: bool = False
    _departures: tuple[str, ...] = ()
    _flat_out_rounds_joules: float = 0.0
    # NaN once a round lacks it.
    _flat_out_rounds_above_idle_joules: float = 0.0
    _device_parts: dict[str, Parts] = field(default_factory=dict)
    _readings: dict[_Meter, _Readings] = field(default_factory=dict)

    def extended(self, ledger: LedgerReader, through_round: int = EVERY_ROUND) -> Self:
        """These totals with the rounds that follow, up to and including `through_round`."""
        if through_round <= self.through_round:
            return self
        span = (self.run_id, self.through_round, through_round)
        by_round = ledger.query(
            f"SELECT round, sum(joules), count(*) FROM energy WHERE {_RANGE} GROUP BY round", *span
        ).fetchall()
        flat_out, above_idle, lacking = ledger.query(
            f"""SELECT total(flat_out_joules), total(flat_out_above_idle_joules),
                total(flat_out_above_idle_joules IS NULL) FROM rounds WHERE {_RANGE}""",
            *span,
        ).fetchone()
        device_parts, readings = dict(self._device_parts), dict(self._readings)
        for device, *figures in ledger.query(_parts_by("device"), *span):
            device_parts[device] = Parts(*_merged(device_parts.get(device), figures))
        for row in ledger.query(
            f"""SELECT device, boot_id, phase, source, covers, min(round), max(round), sum(joules),
                sum(above_idle_joules), sum(seconds), sum(seconds * coverage), sum(unresolved)
                FROM energy WHERE {_RANGE} GROUP BY device, boot_id, phase, source, covers""",
            *span,
        ):
            meter = _Meter._make(row[:5])
            readings[meter] = _Readings(*_merged(readings.get(meter), row[5:]))
        states = ledger.query("SELECT state FROM runs WHERE run_id = ?", self.run_id)
        state = states.fetchone() if through_round == EVERY_ROUND else None
        return replace(
            self,
            policy_changes=policy_changes(ledger, *span, self.policy_changes),
            is_broken_off=state not in (None, ("completed",)),
            _departures=_departures(ledger, self.run_id)
            if state in (("failed",), ("interrupted",))
            else (),
            through_round=through_round,
            energy_rows=self.energy_rows + sum(row[2] for row in by_round),
            _flat_out_rounds_joules=self._flat_out_rounds_joules + flat_out,
            _flat_out_rounds_above_idle_joules=self._flat_out_rounds_above_idle_joules
            + (math.nan if lacking else above_idle),
            round_joules=self.round_joules | {r: j for r, j, _ in by_round if j is not None},
            round_parts=self.round_parts
            | {row[0]: Parts._make(row[1:]) for row in ledger.query(_parts_by("round"), *span)},
            _device_parts=device_parts,
            _readings=readings,
        )

    def is_current(self, ledger: LedgerReader) -> bool:
        """False once a device that was away has reported on a round that is already summed."""
        span = (self.run_id, -1, self.through_round)
        rows = ledger.query(f"SELECT count(*) FROM energy WHERE {_RANGE}", *span).fetchone()[0]
        return bool(rows == self.energy_rows)

    @property
    def flat_out_joules(self) -> float:
        """No policy changes an evaluation, so that counts as it was reported."""
        evaluations = (sums for meter, sums in self._readings.items() if meter.phase == "evaluate")
        return self._flat_out_rounds_joules + sum(sums.joules or 0.0 for sums in evaluations)

    @property
    def flat_out_above_idle_joules(self) -> float | None:
        evaluations = (sums for meter, sums in self._readings.items() if meter.phase == "evaluate")
        joules = self._flat_out_rounds_above_idle_joules
        return joules + sum(s.above_idle_joules or 0.0 for s in evaluations) if joules > 0 else None

    def shows_saving(self, devices: Sequence[DeviceTotal]) -> bool:
        """Missing energy would pass for a saving, and a run that broke off has saved nothing."""
        return not (self.is_broken_off or any(device.gap for device in devices))

    @property
    def sources(self) -> list[str]:
        read = (meter for meter, sums in self._readings.items() if sums.joules is not None)
        return sorted({meter.source for meter in read})

    def devices(self, ids: list[str]) -> list[DeviceTotal]:
        """In the order of `ids`, less those that had no part in the run."""
        by_device: dict[str, dict[_Meter, _Readings]] = defaultdict(dict)
        for meter, sums in self._readings.items():
            by_device[meter.device][meter] = sums
        totals, last_round = [], max(self.round_parts, default=0)
        for id in ids:
            readings, parts = by_device.get(id, {}), self._device_parts.get(id)
            if readings or parts:
                result = _device_result(id, readings, parts)
                if readings and not result.lost_reports and self._has_left(id):
                    reported = max(sums.last_round for sums in readings.values())
                    if reported <= last_round:
                        result = replace(result, lost_reports=f"no report after round {reported}")
                totals.append(DeviceTotal(result, parts, _gap(result)))
        return totals

    def _has_left(self, id: str) -> bool:
        return any(text.startswith(f"device {id!r} left: ") for text in self._departures)


def policy_changes(
    ledger: LedgerReader,
    run_id: str,
    after_round: int = -1,
    through_round: int = EVERY_ROUND,
    earlier: Sequence[tuple[int, str]] = (),
) -> tuple[tuple[int, str], ...]:
    """The rounds say which policy planned them. An event only says when a swap was asked for."""
    sql = f"SELECT round, policy FROM rounds WHERE {_RANGE} ORDER BY round"
    rounds = chain(earlier, ledger.query(sql, run_id, after_round, through_round))
    return tuple(next(span) for _, span in groupby(rounds, itemgetter(1)))


def _departures(ledger: LedgerReader, run_id: str) -> tuple[str, ...]:
    """A round that never completed has no parts, so only these events show who was lost in it."""
    sql = "SELECT text FROM events WHERE run_id = ? AND text LIKE 'device % left: %'"
    return tuple(text for (text,) in ledger.query(sql, run_id))


def _parts_by(column: str) -> str:
    # A device that sits out sends no report until it trains.
    return f"""SELECT {column},
        min(CASE planned_local_steps WHEN 0 THEN {EVERY_ROUND} ELSE round END), max(round),
        sum({PLANNED_JOULES_SQL}),
        sum(planned_local_steps IS NOT 0), sum(failure IS NULL),
        sum(local_steps), sum(update_bits) / 8, sum(download_bits) / 8
        FROM parts WHERE {_RANGE} GROUP BY {column}"""


def _merged(earlier: Sequence[Any] | None, later: Sequence[Any]) -> Sequence[Any]:
    """Each is a first round, a last round, and then sums, of which None means no reading."""
    if earlier is None:
        return later
    pairs = zip(earlier[2:], later[2:], strict=True)
    return [
        min(earlier[0], later[0]),
        later[1],
        *(b if a is None else a + (b or 0) for a, b in pairs),
    ]


def _device_result(id: str, readings: dict[_Meter, _Readings], parts: Parts | None) -> DeviceResult:
    by_phase: dict[str, float] = defaultdict(float)
    for meter, sums in readings.items():
        if sums.joules is not None:
            by_phase[meter.phase] += sums.joules
    above = [s.above_idle_joules for s in readings.values() if s.above_idle_joules is not None]
    too_short = {meter.phase for meter, sums in readings.items() if sums.unresolved}
    seconds = sum(sums.seconds for sums in readings.values())
    read_seconds = sum(sums.read_seconds for sums in readings.values())
    return DeviceResult(
        id=id,
        planned_joules=parts.planned_joules if parts else 0.0,
        energy_joules=sum(by_phase.values()) if by_phase else None,
        energy_source=combined_source(meter.source for meter in readings) if by_phase else None,
        above_idle_joules=sum(above) if above else None,
        phase_joules={phase: by_phase[phase] for phase in PHASES if phase in by_phase},
        meter_covers=combined_source(meter.covers for meter in readings),
        meter_coverage=min(read_seconds / seconds, 1.0) if seconds else None,
        unresolved_phases=[phase for phase in PHASES if phase in too_short],
        lost_reports=_lost_reports(readings, parts) if readings else None,
    )


def _gap(result: DeviceResult) -> str | None:
    if result.energy_joules is None:
        return "no reading"
    if (coverage := result.meter_coverage or 0) < FULL_COVERAGE:
        return f"its meter read {math.floor(coverage * 100 + 1e-9)}% of the time"
    return result.lost_reports


def _lost_reports(readings: dict[_Meter, _Readings], parts: Parts | None) -> str | None:
    # An agent reports all since its last report, so only its end or a restart loses any.
    if len({meter.boot_id for meter in readings}) > 1:
        return "its agent restarted"
    if parts and parts.last_round > (last := max(s.last_round for s in readings.values())):
        return f"no report after round {last}"
    if parts and parts.first_round < (first := min(s.first_round for s in readings.values())):
        return f"no report before round {first}"
    return None
