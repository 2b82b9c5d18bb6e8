"""Write each figure beside its data."""

import json
from collections.abc import Iterator
from pathlib import Path

from fedjoule import InputError
from fedjoule._comparison import Record
from fedjoule._files.spreadsheet import write_csv
from fedjoule_cli._paper.accuracy import LEARNING_RATE, load_network, train_federated
from fedjoule_cli._paper.sweeps import FITTED, SCHEDULES, STATED, SWEEPS, sweep_records
from fedjoule_cli._plots import require_matplotlib
from fedjoule_cli._plots.curves import Axis, draw_curves
from fedjoule_cli._starter.app.digits.data import digits_file


def write_figures(
    directory: Path, *, suffix: str, cnn: bool, samples: int, max_rounds: int, seed: int
) -> Iterator[str]:
    """Yields lines of progress. The quick figures come first, so an interruption keeps them."""
    require_matplotlib()
    digits_file()
    network = load_network(cnn)
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"--out {directory} is not a directory. Choose another path.") from None

    def write(name: str, records: list[Record], x: Axis, y: Axis, title: str) -> str:
        path = directory / f"{name}.{suffix}"
        write_csv(path.with_suffix(".csv"), records)
        draw_curves(path, records, x, y, series="series", title=title)
        return f"Wrote {path} and {name}.csv"

    energy = Axis("energy_joules", "Modelled energy (J)")
    for sweep in SWEEPS:
        yield write(sweep.name, list(sweep_records(sweep)), sweep.axis, energy, sweep.title)

    model = "CNN" if cnn else "784-128-10 network"
    records: list[Record] = []
    for rounds, steps in SCHEDULES:
        rounds = min(rounds, max_rounds)
        yield f"Training the {model}: M = {rounds}, N = {steps}"
        records += train_federated(
            network, rounds=rounds, local_steps=steps, samples=samples, seed=seed
        )
    yield write(
        "accuracy",
        records,
        Axis("rounds", "Rounds, M"),
        Axis("training_accuracy", "Training accuracy (%)", 0.01),
        f"FedAvg on MNIST: {model}, 3 devices of {samples:,} digits",
    )
    training = {"model": model, "samples": samples, "learning_rate": LEARNING_RATE, "seed": seed}
    parameters = {"version": 1, "stated": STATED, "fitted": FITTED, "accuracy": training}
    (directory / "parameters.json").write_text(json.dumps(parameters, indent=2) + "\n")
