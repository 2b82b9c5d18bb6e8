"""A report's figures at full precision, as JSON and as tables."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict
from typing import Any, Literal, TypeAlias, get_args

from fedjoule._model import combined_source
from fedjoule._types import PHASES
from fedjoule_orchestrator._ledger.reader import LedgerReader
from fedjoule_orchestrator._ledger.results import device_ids
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, EvaluationRow, EventRow, RoundRow
from fedjoule_orchestrator._ledger.summary import Tariff, run_summary
from fedjoule_orchestrator._page.report import REPORT_VERSION, ReportedRun
from fedjoule_orchestrator._page.views import WORK_AND_BYTES, advice_view

Record: TypeAlias = dict[str, Any]
Table: TypeAlias = Literal["runs", "devices", "rounds", "parts", "policies"]
TABLES: tuple[Table, ...] = get_args(Table)


def report_data(ledger: LedgerReader, runs: Sequence[ReportedRun], tariff: Tariff) -> Record:
    return {
        "version": REPORT_VERSION,
        "tariff": asdict(tariff),
        "runs": [
            {
                **priced_summary(ledger, run, tariff),
                "scenario": json.loads(run.row.scenario_json),
                "devices": list(_devices(run, tariff)),
                "by_round": list(_rounds(ledger, run)),
                "policies": run.alternatives.priced(tariff),
                "advice": advice_view(run.advice),
                "events": [_fields(event) for event in ledger.rows(EventRow, run.row.run_id)],
            }
            for run in runs
        ],
    }


def table_rows(
    ledger: LedgerReader, runs: Sequence[ReportedRun], tariff: Tariff, table: Table
) -> Iterator[Record]:
    readers: dict[Table, Callable[[ReportedRun], Iterable[Record]]] = {
        "runs": lambda run: [priced_summary(ledger, run, tariff)],
        "devices": lambda run: _devices(run, tariff),
        "rounds": lambda run: _rounds(ledger, run),
        "parts": lambda run: _parts(ledger, run),
        "policies": lambda run: run.alternatives.priced(tariff),
    }
    for run in runs:
        for record in readers[table](run):
            yield {"run_id": run.row.run_id, "name": run.row.name} | _flat(record)


def priced_summary(ledger: LedgerReader, run: ReportedRun, tariff: Tariff) -> Record:
    summary = run_summary(ledger, run.row, run.totals, run.totals.devices(device_ids(run.row)))
    return summary | tariff.charges(summary["energy_joules"])


def _devices(run: ReportedRun, tariff: Tariff) -> Iterator[Record]:
    for result, parts, gap in run.totals.devices(device_ids(run.row)):
        yield {
            **asdict(result),
            "phase_joules": {phase: result.phase_joules.get(phase) for phase in PHASES},
            "gap": gap,
            "updates_asked": parts.asked if parts else 0,
            "updates_delivered": parts.delivered if parts else 0,
            **{name: getattr(parts, name, None) for name in WORK_AND_BYTES},
            **tariff.charges(result.energy_joules),
        }


def _rounds(ledger: LedgerReader, run: ReportedRun) -> Iterator[Record]:
    run_id = run.row.run_id
    evaluations = {row.round: row for row in ledger.rows(EvaluationRow, run_id)}
    source = combined_source(run.totals.sources)
    for row in ledger.rows(RoundRow, run_id):
        parts, joules = run.totals.round_parts[row.round], run.totals.round_joules.get(row.round)
        evaluation = evaluations.get(row.round)
        yield {
            **_fields(row),
            "energy_joules": joules,
            "energy_source": None if joules is None else source,
            "planned_joules": parts.planned_joules,
            "updates_asked": parts.asked,
            "updates_delivered": parts.delivered,
            "accuracy": evaluation and evaluation.accuracy,
            "loss": evaluation and evaluation.loss,
        }


def _parts(ledger: LedgerReader, run: ReportedRun) -> Iterator[Record]:
    phases = ", ".join(f"sum(CASE phase WHEN '{phase}' THEN joules END)" for phase in PHASES)
    sql = f"""SELECT sum(joules), min(source), max(source), min(coverage), {phases} FROM energy
              WHERE run_id = ? AND round = ? AND device = ?"""
    for part in ledger.rows(DeviceRoundRow, run.row.run_id):
        readings = ledger.query(sql, part.run_id, part.round, part.device).fetchone()
        joules, first_source, last_source, coverage, *by_phase = readings
        record = _fields(part)
        # That counts towards a budget, and may hold other rounds' energy.
        del record["spent_joules"]
        yield record | {
            "energy_joules": joules,
            "energy_source": combined_source([first_source, last_source]),
            "meter_coverage": coverage,
            "phase_joules": dict(zip(PHASES, by_phase, strict=True)),
        }


def _fields(row: RoundRow | DeviceRoundRow | EventRow) -> Record:
    return dict(zip(row._fields[1:], row[1:], strict=True))


def _flat(record: Record) -> Record:
    cells: Record = {}
    for name, value in record.items():
        if name == "phase_joules":
            cells |= {f"{phase}_joules": joules for phase, joules in value.items()}
        elif isinstance(value, dict):
            cells |= {f"{name}.{key}": each for key, each in value.items()}
        else:
            cells[name] = " ".join(value) if isinstance(value, list) else value
    return cells
