"""Take an experiment through its remaining runs."""

import time
from datetime import UTC, datetime

from fedjoule import FedjouleError, InputError, RunResult
from fedjoule._console import stderr
from fedjoule._inputs import printable
from fedjoule._notices import print_warning
from fedjoule_cli._studies.experiment.backends import AppChangedError, Backend
from fedjoule_cli._studies.experiment.design import Cell, Design
from fedjoule_cli._studies.experiment.rows import Row, row_of
from fedjoule_cli._studies.experiment.state import State
from fedjoule_cli._terminal.tables import with_progress
from fedjoule_runner._result_view import joules_text


def run_remaining(
    design: Design, state: State, backend: Backend, *, baseline: str, retry: bool
) -> None:
    """A run counts once it is on disk. One that is cut off starts again from its first round."""
    waiting, total = state.to_run(retry), len(state.order)
    if state.rows:
        stderr.print(f"Resuming: {total - len(waiting)} of {total} runs are done.")
    if not waiting:
        return
    # Also on resuming, since caches have gone cold in the meantime.
    for number in range(1, design.warm_up_runs + 1):
        _cool_down(design, is_warm=bool(state.rows) or number > 1)
        stderr.print(f"warm-up {number}/{design.warm_up_runs}, which does not count")
        outcome = _attempt(backend, Cell(baseline, waiting[0][1].seed), f"warm-up-{number}")
        if isinstance(outcome, FedjouleError):
            print_warning(f"the warm-up failed: {printable(str(outcome))}")
    for position, cell in with_progress(waiting, "Runs", len(waiting)):
        _cool_down(design, is_warm=bool(state.rows or design.warm_up_runs))
        started_at = datetime.now(UTC).isoformat(timespec="seconds")
        outcome = _attempt(backend, cell, f"{position:04}")
        # An app that reports no accuracy would fail every run alike.
        if (
            isinstance(outcome, InputError)
            and design.setting == "training simulator"
            and not state.rows
        ):
            raise outcome
        row = row_of(design, cell, position, started_at, outcome)
        state.add(row)
        if design.setting != "simulator":
            stderr.print(f"run {position}/{total}  {printable(_describe(row))}", soft_wrap=True)


def _cool_down(design: Design, *, is_warm: bool) -> None:
    if is_warm and design.cool_down_seconds:
        stderr.print(f"cooling down for {design.cool_down_seconds:g} s")
        time.sleep(design.cool_down_seconds)


def _attempt(backend: Backend, cell: Cell, name: str) -> RunResult | FedjouleError:
    try:
        return backend.run(cell, name)
    except AppChangedError:
        raise
    except FedjouleError as error:
        return error


def _describe(row: Row) -> str:
    subject = f"{row.policy}, seed {row.seed}"
    if row.status != "ok":
        return f"{subject}: {row.status}: {row.cause}"
    return (
        f"{subject}: {joules_text(row.energy_joules)} ({row.energy_source}) "
        f"in {row.duration_seconds:.1f} s{'' if row.met_deadline else ', late'}"
    )
