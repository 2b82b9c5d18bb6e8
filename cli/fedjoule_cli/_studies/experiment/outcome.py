"""An experiment's files, its table and its exit status."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path

from fedjoule import FedjouleError, InfeasibleError
from fedjoule._console import stdout
from fedjoule._files import write_csv
from fedjoule._inputs import printable
from fedjoule._model import count
from fedjoule._notices import print_warning
from fedjoule_cli._studies.experiment.design import Design
from fedjoule_cli._studies.experiment.plot import draw_summary
from fedjoule_cli._studies.experiment.rows import Row
from fedjoule_cli._studies.experiment.summary import Estimate, Summary
from fedjoule_cli._terminal.output import print_json
from fedjoule_cli._terminal.tables import figures_table, print_table
from fedjoule_runner._result_view import accuracy_text, joules_text

_VERSION = 1


def choose_energy(design: Design, rows: Sequence[Row]) -> str:
    """The scenario's objective, if the meters can give it."""
    if design.scenario.objective == "above-idle" and any(
        row.status == "ok" and row.above_idle_joules is None for row in rows
    ):
        print_warning("some devices' idle power is unknown, so the summary is of total energy")
        return "total"
    return design.scenario.objective


def write_runs(folder: Path, rows: Sequence[Row]) -> Path:
    write_csv(folder / "runs.csv", ({"version": _VERSION, **asdict(row)} for row in rows))
    return folder / "runs.csv"


def write_summary(folder: Path, summary: Summary, plot: Path | None) -> list[Path]:
    write_csv(folder / "summary.csv", ({"version": _VERSION, **each} for each in summary.records()))
    plots = [folder / "energy.pdf", folder / "energy.png", *filter(None, [plot])]
    if not any(each.counted for each in summary.policies):
        plots = []
    elif find_spec("matplotlib") is None:
        print_warning("there is no plot, which needs matplotlib: pip install 'fedjoule[plot]'")
        plots = []
    for path in plots:
        draw_summary(path, summary)
    return [folder / "summary.csv", *plots]


def print_outcome(
    design: Design, rows: Sequence[Row], summary: Summary, files: Sequence[Path], as_json: bool
) -> None:
    """Raises if no run came to its end."""
    if not any(row.status in ("ok", "flawed", "missed") for row in rows):
        lines = "\n".join([f"no run completed; {files[0]} lists them.", *_causes(rows)])
        if any(row.status == "failed" for row in rows):
            raise FedjouleError(lines)
        shortest = min(filter(None, (row.min_duration_seconds for row in rows)), default=None)
        raise InfeasibleError(lines, shortest)
    if as_json:
        print_json(
            {
                "version": _VERSION,
                "setting": design.setting,
                "summary": summary.records(),
                "runs": list(map(asdict, rows)),
                "files": list(map(str, files)),
            }
        )
    else:
        _print_summary(design, summary)
        stdout.print(f"\nWrote {', '.join(map(str, files))}", soft_wrap=True)
    for cause in _causes(rows):
        print_warning(cause)
    samples = [each.joules.values for each in summary.policies]
    if max(map(len, samples)) > 1 and all(len(set(values)) <= 1 for values in samples):
        print_warning("every seed gave the same energy. Add --fading-db or --jitter to vary them.")


def _print_summary(design: Design, summary: Summary) -> None:
    kind = "Total energy" if summary.energy == "total" else "Energy above idle"
    if target := design.scenario.target_accuracy:
        kind += f" to an accuracy of {100 * target:g}%"
    stdout.print(
        f"{kind}, over {count(len(design.seeds), 'seed')}, with {100 * summary.confidence:g}% "
        f"confidence intervals. Savings are against {printable(summary.baseline)}, seed by seed.\n",
        soft_wrap=True,
    )
    learns = any(each.accuracy is not None for each in summary.policies)
    table = figures_table("policy", "runs", "late", "energy", "source", "saving")
    if learns:
        table.add_column("accuracy", justify="right")
    if target:
        table.add_column("rounds", justify="right")
    for each in summary.policies:
        table.add_row(
            printable(each.policy),
            f"{len(each.counted)}/{len(each.rows)}",
            str(each.late_runs),
            _spread(each.joules, joules_text),
            each.source or "",
            "baseline"
            if each.policy == summary.baseline
            else _spread(each.saving, "{:.1%}".format),
            *[accuracy_text(each.accuracy)] * learns,
            *["" if each.rounds is None else f"{each.rounds:.1f}"] * bool(target),
        )
    print_table(table)


def _spread(estimate: Estimate, spell: Callable[[float], str]) -> str:
    if estimate.mean is None:
        return "missing"
    if estimate.high is None:
        return spell(estimate.mean)
    return f"{spell(estimate.mean)} ± {spell(float(f'{estimate.high - estimate.mean:.2g}'))}"


def _causes(rows: Sequence[Row]) -> list[str]:
    """For each policy and status, the first cause."""
    kinds = Counter((row.policy, row.status) for row in rows if row.status != "ok")
    first = {(row.policy, row.status): row for row in reversed(rows)}
    causes = {kind: f"Seed {row.seed}: {row.cause}" for kind, row in first.items()}
    lines = (
        f"{policy}: {count(runs, 'run')} left out as {status}. {causes[policy, status]}"
        for (policy, status), runs in kinds.items()
    )
    return [printable(" ".join(line.split())) for line in lines]
