"""Write each figure beside its data."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fedjoule import InputError
from fedjoule._files import write_csv
from fedjoule._planning import Record
from fedjoule_cli._plots import require_matplotlib
from fedjoule_cli._plots.curves import Axis, draw_curves
from fedjoule_cli._starter.app.digits.data import digits_file
from fedjoule_cli._studies.paper.accuracy import DEVICES, Training, load_network, train_federated
from fedjoule_cli._studies.paper.sweeps import FITTED, SCHEDULES, STATED, SWEEPS, sweep_records
from fedjoule_cli._terminal.tables import with_progress

_TARGET_ACCURACY = 0.85


def write_figures(directory: Path, suffix: str, training: Training) -> Iterator[str]:
    """Yields lines of progress. Each curve is saved as it ends, so an interruption loses one."""
    require_matplotlib()
    digits_file()
    # It comes with the demo extra, which the line above has asked for.
    from threadpoolctl import threadpool_limits

    load_network(training.cnn)
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"--out {directory} is not a directory. Choose another path.") from None

    def write(name: str, records: list[Record], x: Axis, y: Axis, **labels: Any) -> str:
        path = directory / f"{name}.{suffix}"
        write_csv(path.with_suffix(".csv"), records)
        draw_curves(path, records, x, y, series="series", **labels)
        return f"Wrote {path} and {name}.csv"

    energy = Axis("energy_joules", "Modelled energy (J)")
    for sweep in SWEEPS:
        yield write(sweep.name, list(sweep_records(sweep)), sweep.axis, energy, title=sweep.title)

    model = "CNN" if training.cnn else "784-128-10 network"
    settings = {"model": model, **training._asdict()}
    parameters = {"version": 1, "stated": STATED, "fitted": FITTED, "accuracy": settings}
    (directory / "parameters.json").write_text(json.dumps(parameters, indent=2) + "\n")
    records: list[Record] = []
    for rounds, steps in SCHEDULES:
        rounds = min(rounds, training.max_rounds)
        label = f"Training the {model}: M = {rounds}, N = {steps}"
        # On matrices this small NumPy's threads mostly spin, and on a busy machine they crawl.
        with threadpool_limits(None if training.cnn else 1, user_api="blas"):
            records += with_progress(train_federated(training, rounds, steps), label, rounds + 1)
        yield f"{label}: {records[-1]['training_accuracy']:.1%} on the devices' digits"
        written = write(
            "accuracy",
            records,
            Axis("rounds", "Rounds, M"),
            Axis("training_accuracy", "Training accuracy (%)", 0.01),
            title=f"FedAvg on MNIST: {model}, {DEVICES} devices of {training.samples:,} digits",
            marked_y=(_TARGET_ACCURACY, "the paper's target"),
        )
    yield written
