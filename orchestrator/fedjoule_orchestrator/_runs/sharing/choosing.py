"""Which run an operator means."""

from collections.abc import Collection, Iterable, Mapping, Sequence

from fedjoule import FedjouleError, InputError
from fedjoule_orchestrator._ledger.reader import LedgerReader
from fedjoule_orchestrator._ledger.results import device_ids
from fedjoule_orchestrator._ledger.rows import RunRow
from fedjoule_orchestrator._runs.launch import stored_settings
from fedjoule_orchestrator._runs.lifecycle import Stage
from fedjoule_orchestrator._runs.sharing.turns import Place, label
from fedjoule_proto.v1.operator_pb2 import RunRequest, SetPolicyRequest

_MOST_LISTED = 10
# `--resume` with no name looks no further back than this many runs.
_LATEST_RUNS = 50


def _listed(runs: Iterable[Place | RunRow]) -> str:
    labels = [label(run.run_id, run.name) for run in runs]
    more = f" and {len(labels) - _MOST_LISTED} more" * (len(labels) > _MOST_LISTED)
    return ", ".join(labels[:_MOST_LISTED]) + more


def find_place(places: Sequence[Place], ledger: LedgerReader, id_or_name: str) -> Place:
    """Among the runs that are in progress or queued."""
    found = [place for place in places if place.run_id == id_or_name]
    found = found or [place for place in places if id_or_name and place.name == id_or_name]
    if len(found) > 1:
        ids = ", ".join(place.run_id for place in found[:_MOST_LISTED])
        raise InputError(f"{len(found)} runs are named {id_or_name!r}. Give an id: {ids}.")
    if found:
        return found[0]
    problem = f"there is no run {id_or_name[:200]!r}"
    if id_or_name and (row := _stored(ledger, id_or_name)):
        state = "stopped" if row.ending == "stopped" else row.state
        problem = f"run {label(row.run_id, row.name)} has ended already: it is {state}"
    known = (
        f"In progress or queued: {_listed(places)}" if places else "None is in progress or queued"
    )
    raise InputError(f"{problem}. {known}.")


def run_to_change(
    places: Sequence[Place],
    stages: Mapping[str, Stage],
    ledger: LedgerReader,
    request: SetPolicyRequest,
) -> Place | None:
    """With none named, the only run in progress, if there is one."""
    if request.run:
        return find_place(places, ledger, request.run)
    begun = [p for p in places if stages.get(p.run_id) in (Stage.STARTING, Stage.RUNNING)]
    if request.is_for_later_runs or not begun:
        return None
    if len(begun) > 1:
        raise InputError(
            f"{len(begun)} runs are in progress: {_listed(begun)}. Choose one with --run, or give "
            "--default to set the policy of later runs alone."
        )
    if stages[begun[0].run_id] is Stage.STARTING:
        raise FedjouleError(
            f"run {begun[0].run_id} is still starting, so its policy stays. "
            "Try again once its devices have joined."
        )
    return begun[0]


def run_to_resume(ledger: LedgerReader, request: RunRequest, alive: Collection[str]) -> RunRow:
    latest = list(ledger.select(RunRow, f"1 ORDER BY updated_at DESC LIMIT {_LATEST_RUNS}"))
    if not latest:
        raise InputError("--resume: this orchestrator has no run to resume.")
    unfinished = [run for run in latest if run.state != "completed" and run.run_id not in alive]
    known = f" Unfinished, latest first: {_listed(unfinished)}." if unfinished else ""
    if not request.run_id:
        row = _latest_of_app(latest, unfinished, request.app.name)
    elif found := _stored(ledger, request.run_id):
        row = found
    else:
        problem = f"--resume: there is no run {request.run_id[:200]!r}."
        raise InputError(problem + (known or " `fedjoule runs` lists them."))
    if row.state == "completed":
        how = "was stopped" if row.ending == "stopped" else "has completed"
        raise InputError(f"--resume: run {row.run_id} {how}, so nothing is left to do.{known}")
    return row


def _latest_of_app(latest: list[RunRow], unfinished: list[RunRow], app_name: str) -> RunRow:
    """Runs that went side by side are all the latest, and may be different people's."""
    runs = [run for run in latest if stored_settings(run).app.name == app_name] or latest
    last, its_devices = runs[0], set(device_ids(runs[0]))
    beside = (
        run
        for run in runs
        if run.updated_at >= last.started_at and its_devices.isdisjoint(device_ids(run))
    )
    choices = [run for run in (last, *beside) if run in unfinished]
    if len(choices) > 1:
        raise InputError(
            f"--resume: {len(choices)} runs went side by side and are unfinished. Choose one with "
            f"--name, by its name or id: {_listed(choices)}."
        )
    return choices[0] if choices else last


def _stored(ledger: LedgerReader, id_or_name: str) -> RunRow | None:
    try:
        return ledger.find_run(id_or_name)
    except InputError:
        return None
