"""What the ledger has committed since the orchestrator started, added up."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from copy import copy, deepcopy
from itertools import groupby, product
from typing import Any, NamedTuple, get_args

from fedjoule._types import PHASES, EnergySource
from fedjoule_orchestrator._ledger.rows import (
    DeviceRoundRow,
    EnergyRow,
    EvaluationRow,
    EventRow,
    RoundRow,
    Row,
    RunRow,
    StandbyRow,
)
from fedjoule_orchestrator._metrics.exposition import Histogram

SOURCES: tuple[str, ...] = get_args(EnergySource)
PLANNED_PHASES = ("compute", "upload", "idle")
OUTCOMES = ("completed", "failed", "interrupted")
_MOST_ENDED_RUNS = 100


class RunFigures(NamedTuple):
    """The latest of each that one run has committed."""

    state: str = ""
    round: RoundRow | None = None
    accuracy: float | None = None
    loss: float | None = None


class Counters:
    """Its size follows the number of devices that it has seen, and not that of rounds.

    A device's totals outlive its series, so they go on from where they were if it comes back.
    """

    def __init__(self) -> None:
        # By device, phase and source; then by device and phase.
        self.device_joules: dict[tuple[str, str, str], float] = defaultdict(float)
        self.device_planned_joules: dict[tuple[str, str], float] = defaultdict(float)
        self.joules: dict[tuple[str, str], float] = dict.fromkeys(product(PHASES, SOURCES), 0.0)
        # By device and source; then by source.
        self.device_standby_joules: dict[tuple[str, str], float] = defaultdict(float)
        self.standby_joules = dict.fromkeys(SOURCES, 0.0)
        self.planned_joules = dict.fromkeys(PLANNED_PHASES, 0.0)
        self.flat_out_joules = 0.0
        self.rounds_by_policy: Counter[str] = Counter()
        self.updates = {"delivered": 0, "failed": 0}
        self.events: Counter[str] = Counter()
        self.runs = dict.fromkeys(OUTCOMES, 0)
        self.round_seconds = Histogram((0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 150, 300, 900, 3600))
        self.planning_seconds = Histogram((0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 60))
        self.lateness_seconds = Histogram((0.001, 0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.5, 2.5))
        # The latest of each.
        self.parts: dict[str, DeviceRoundRow] = {}
        self.coverage: dict[str, float] = {}
        # By run id, ending with the one that committed last. Ended runs are kept for a while.
        self.by_run: dict[str, RunFigures] = {}
        # Goes up when what the ledger says of its ended runs may have changed.
        self.revision = 0

    def on_commit(self, rows: Sequence[Row]) -> None:
        energy = [row for row in rows if isinstance(row, EnergyRow)]
        for _, report in groupby(energy, lambda row: (row.device, row.number)):
            self._add_report(list(report))
        for row in rows:
            match row:
                case DeviceRoundRow():
                    self._add_part(row)
                case RoundRow():
                    self._add_round(row)
                case EvaluationRow():
                    self._add_evaluation(row)
                case EventRow():
                    self.events[row.kind] += 1
                case StandbyRow() if row.joules is not None:
                    self.device_standby_joules[row.device, row.source] += row.joules
                    self.standby_joules[row.source] += row.joules
                case RunRow():
                    self._follow_run(row)

    def figures_of(self, run_id: str) -> RunFigures:
        return self.by_run.get(run_id, RunFigures())

    def snapshot(self) -> "Counters":
        """Quick, since rows and figures are shared."""
        twin = copy(self)
        for name, value in vars(self).items():
            setattr(twin, name, deepcopy(value) if isinstance(value, Histogram) else copy(value))
        return twin

    def _add_report(self, rows: Sequence[EnergyRow]) -> None:
        first = rows[0]
        for row in rows:
            if row.joules is not None:
                self.device_joules[row.device, row.phase, row.source] += row.joules
                self.joules[row.phase, row.source] += row.joules
                if row.phase == "evaluate":
                    self.flat_out_joules += row.joules
        has_reading = any(row.joules is not None for row in rows)
        # The moment between two tasks may be too short for a sound meter to give a reading.
        if any(row.phase == "compute" for row in rows):
            self.coverage[first.device] = first.coverage if has_reading else 0.0
        if self.figures_of(first.run_id).state != "running":
            self.revision += 1

    def _add_part(self, part: DeviceRoundRow) -> None:
        for phase in (*PLANNED_PHASES, *["download"] * bool(part.planned_download_joules)):
            joules = getattr(part, f"planned_{phase}_joules")
            self.device_planned_joules[part.device, phase] += joules
            self.planned_joules[phase] = self.planned_joules.get(phase, 0.0) + joules
        if not part.sat_out:
            self.updates["delivered" if part.failure is None else "failed"] += 1
        if part.lateness_seconds is not None:
            self.lateness_seconds.observe(max(part.lateness_seconds, 0.0))
        # One report may merely be late. After two rounds with none, the meter is silent.
        both = (self.parts.get(part.device), part)
        if all(each and each.failure is None and each.spent_joules is None for each in both):
            self.coverage[part.device] = 0.0
        self.parts[part.device] = part

    def _add_round(self, row: RoundRow) -> None:
        self._change(row.run_id, round=row)
        self.rounds_by_policy[row.policy] += 1
        self.flat_out_joules += row.flat_out_joules
        self.round_seconds.observe(row.duration_seconds)
        self.planning_seconds.observe(row.planning_seconds)

    def _add_evaluation(self, row: EvaluationRow) -> None:
        if row.accuracy is not None or row.has_diverged:
            self._change(row.run_id, accuracy=row.accuracy)
        if row.loss is not None:
            self._change(row.run_id, loss=row.loss)

    def _follow_run(self, row: RunRow) -> None:
        if row.state == self.figures_of(row.run_id).state:
            return
        self._change(row.run_id, state=row.state)
        if row.state in self.runs:
            self.runs[row.state] += 1
        self.revision += 1
        ended = [id for id, figures in self.by_run.items() if figures.state != "running"]
        for id in ended[:-_MOST_ENDED_RUNS]:
            del self.by_run[id]

    def _change(self, run_id: str, **changes: Any) -> None:
        self.by_run[run_id] = self.by_run.pop(run_id, RunFigures())._replace(**changes)
