"""The series about runs: the queue, each run that is active, and the latest of them."""

from collections import Counter

from fedjoule_orchestrator._metrics.counters import Counters
from fedjoule_orchestrator._metrics.exposition import Exposition, by
from fedjoule_orchestrator._metrics.live import Live

_STATES = ("queued", "starting", "running", "stopping", "away")
# The fields of `Progress`.
_PROGRESS_GAUGES = {
    "rounds": "The rounds that the run is to have.",
    "completed_rounds": "The rounds that the run has had.",
    "deadline_seconds": "The run's deadline, on its clock.",
    "elapsed_seconds": "The run's clock.",
    "slack_seconds": (
        "Time left, less the least that the rounds to go need. Below 0 the run will be late."
    ),
}


def write_active_runs(out: Exposition, counters: Counters, live: Live) -> None:
    out.counter("runs_total", "Runs that ended.", by("outcome", counters.runs))
    states = dict.fromkeys(_STATES, 0) | Counter(run.state for run in live.active)
    out.gauge("active_runs", "Runs that hold devices or wait for them.", by("state", states))
    out.gauge(
        "queue_longest_wait_seconds",
        "How long the oldest run in the queue has waited.",
        max((run.queued_seconds for run in live.active), default=0.0),
    )
    labels = {run.run_id: {"run": run.run_id, "name": run.name} for run in live.active}
    out.gauge(
        "active_run_info",
        "1 for each run that holds devices or waits for them.",
        ((labels[r.run_id] | {"state": r.state, "policy": r.policy}, 1) for r in live.active),
    )
    running = [id for id in live.progress if id in labels]
    for field, meaning in _PROGRESS_GAUGES.items():
        samples = [(labels[id], getattr(live.progress[id], field)) for id in running]
        out.gauge(f"active_run_{field}", meaning, samples)
    for field in ("accuracy", "loss"):
        samples = [(labels[id], getattr(counters.figures_of(id), field)) for id in running]
        out.gauge(f"active_run_{field}", f"The latest {field} that the app reported.", samples)


def write_latest_run(out: Exposition, counters: Counters, live: Live) -> None:
    """These have no labels, so one run stands for all: of those in progress, the last to begin."""
    run_id = next(reversed(live.progress or counters.by_run), "")
    latest = live.progress[run_id]._asdict() if live.progress else {}
    # So that an alert on it fires for any run.
    slacks = (run.slack_seconds for run in live.progress.values())
    latest["slack_seconds"] = min((each for each in slacks if each is not None), default=None)
    out.gauge("run_in_progress", "1 during any run, and else 0.", bool(live.progress))
    for field, meaning in _PROGRESS_GAUGES.items():
        out.gauge(f"run_{field}", meaning, latest.get(field))
    _, round, accuracy, loss = counters.figures_of(run_id)
    out.gauge(
        "latest_round_duration_seconds",
        "How long the latest round took.",
        round.duration_seconds if round else None,
    )
    out.gauge(
        "latest_round_planned_duration_seconds",
        "The time for training and uploads in the latest round's plan.",
        round.planned_seconds if round else None,
    )
    out.gauge("model_accuracy", "The latest accuracy that the app reported.", accuracy)
    out.gauge("model_loss", "The latest evaluation loss that the app reported.", loss)
