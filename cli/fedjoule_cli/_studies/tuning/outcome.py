"""What a search found, as JSON, as a table and as a scenario file."""

from pathlib import Path
from typing import Any

from fedjoule._console import stdout
from fedjoule._files import write_scenario
from fedjoule._inputs import printable
from fedjoule._model import count
from fedjoule._units import format_quantity
from fedjoule_cli._studies.tuning.search import Choice, Search
from fedjoule_cli._studies.tuning.trial import Trial
from fedjoule_cli._terminal.tables import figures_table, print_table
from fedjoule_runner._result_view import accuracy_text, joules_text

_VERSION = 1
_ENDINGS = {
    "reached": "reached the target",
    "dearer": "short; more would cost more",
    "deadline": "short; no more rounds fit",
    "max-rounds": "short at --max-rounds",
}


def describe_outcome(search: Search, choice: Choice | None, policy: str) -> dict[str, Any]:
    """`best` is the choice, or else the nearest miss."""
    best, scenario = choice or search.nearest_miss(), search.costs.scenario(1, 1)
    runs = [*search.trials.values(), *search.checks]
    return {
        "version": _VERSION,
        "target": search.goal.accuracy,
        "reached": choice is not None,
        "best": best and best._asdict() | _energy(search, best.rounds, best.local_steps),
        "policy": policy,
        "objective": scenario.objective,
        "deadline_seconds": scenario.deadline_seconds,
        "seeds": search.goal.seeds,
        "trials": [_describe_trial(search, trial) for _, trial in sorted(search.trials.items())],
        "checks": [_describe_trial(search, trial) for trial in search.checks],
        "training": {
            "runs": len(runs),
            "rounds": sum(each.rounds_trained for each in runs),
            "local_steps": search.steps_trained,
        },
    }


def print_outcome(outcome: dict[str, Any]) -> None:
    table = figures_table("local steps", "rounds", "accuracy", "energy", "compute", "upload")
    table.add_column("", overflow="fold")
    for trial in outcome["trials"]:
        energies = (trial[key] for key in ("energy_joules", "compute_joules", "upload_joules"))
        table.add_row(
            str(trial["local_steps"]),
            str(trial["rounds"]),
            accuracy_text(trial["accuracy"]),
            *("" if joules is None else joules_text(joules) for joules in energies),
            printable(trial["failure"] or _ENDINGS[trial["ending"]]),
        )
    print_table(table)
    target, training = accuracy_text(outcome["target"]), outcome["training"]
    lines = [f"The target of {target} was not reached."] if not outcome["reached"] else []
    if best := outcome["best"]:
        kind = "in all" if outcome["objective"] == "total" else "above idle"
        lines.append(
            f"{'Choose' if outcome['reached'] else 'The best found is'} "
            f"rounds = {best['rounds']}, local_steps = {best['local_steps']}: "
            f"{accuracy_text(best['accuracy'])} on {joules_text(best['energy_joules'])} {kind} "
            f"(modelled), with {printable(outcome['policy'])} within "
            f"{format_quantity(outcome['deadline_seconds'], 'time')}."
        )
    if not outcome["reached"]:
        lines.append(_advice({trial["ending"] for trial in outcome["trials"]}))
    lines.append(
        f"The search trained {count(training['runs'], 'run')}: "
        f"{count(training['rounds'], 'round')}, {count(training['local_steps'], 'local step')}."
    )
    stdout.print("\n" + "\n".join(lines), soft_wrap=True)


def doubts(search: Search, choice: Choice | None) -> list[str]:
    """Why a cheaper choice may exist."""
    found, goal = [], search.goal
    if choice and choice.local_steps == goal.max_steps > 1 and choice.rounds > 1:
        found.append(f"the choice lies at --max-steps {goal.max_steps}; more may be cheaper")
    if any(len(t.accuracies) < t.rounds_trained - 1 for t in search.trials.values()):
        found.append("the app reports its accuracy in few rounds, so fewer rounds may be enough")
    return found


def write_tuned_scenario(path: Path, search: Search, choice: Choice) -> None:
    note = f"tuned for an accuracy of {search.goal.accuracy:g}"
    notes = {"training.rounds": note, "training.local_steps": note}
    seeds = ", ".join(map(str, search.goal.seeds))
    heading = f"Written by `fedjoule tune`, which checked it with these seeds: {seeds}."
    write_scenario(search.costs.scenario(choice.rounds, choice.local_steps), path, notes, heading)


def _advice(endings: set[str]) -> str:
    if "reached" in endings:
        return "Some trials reached it, but no run of that length did so with every seed."
    if endings == {"failed"}:
        return "Every trial failed. Mend the app, or change its settings with --run-config."
    ways = ["Lower --target"]
    ways += ["allow a longer --deadline"] * ("deadline" in endings)
    ways += ["raise --max-rounds"] * ("max-rounds" in endings)
    return f"{', '.join(ways)}, or change the app's settings with --run-config."


def _describe_trial(search: Search, trial: Trial) -> dict[str, Any]:
    steps, reached_at = trial.order.local_steps, trial.first_round_at(search.goal.accuracy)
    rounds = reached_at if reached_at and trial.order.enough is not None else trial.rounds_trained
    return {
        "local_steps": steps,
        "seed": trial.order.seed,
        "rounds": rounds,
        "accuracy": trial.accuracies.get(max(trial.accuracies, default=0)),
        "ending": _ending(search, trial),
        "failure": trial.failure,
        **_energy(search, rounds, steps),
        "accuracies": [trial.accuracies.get(m + 1) for m in range(trial.rounds_trained)],
    }


def _ending(search: Search, trial: Trial) -> str:
    order, goal = trial.order, search.goal
    if trial.failure:
        return "failed"
    if order.enough is None:
        final = trial.accuracies.get(max(trial.accuracies, default=0))
        return "reached" if final is not None and final >= goal.accuracy else "missed"
    if trial.first_round_at(goal.accuracy):
        return "reached"
    if order.rounds == goal.max_rounds:
        return "max-rounds"
    return "dearer" if search.costs.of(order.rounds + 1, order.local_steps) else "deadline"


def _energy(search: Search, rounds: int, local_steps: int) -> dict[str, Any]:
    cost = search.costs.of(rounds, local_steps) if rounds else None
    return {
        "energy_joules": cost and cost.joules,
        "compute_joules": cost and cost.compute_joules,
        "upload_joules": cost and cost.upload_joules,
        "energy_source": cost and "modelled",
    }
