"""The demo's lab: the digits in minibatches, on boards with published powers and speeds."""

import shutil
from pathlib import Path
from string import Template

from fedjoule import InputError
from fedjoule._inputs import BOARDS, FEMNIST_BATCHES
from fedjoule_cli._starter import MINIBATCH_CLIENT, write_project
from fedjoule_cli._starter.app.digits.data import samples_per_device

TIME_SCALE = 150
_BOARDS = {"pi": "raspberry-pi-4", "nano": "jetson-nano"}
# The app's model stands for one of 26 MB, so a rate is scaled by both size and time.
_RATE_SCALE = 3.257e6 / (26e6 * 8) * TIME_SCALE


def write_lab(directory: Path, devices: int, rounds: int) -> tuple[Path, Path]:
    """As `write_starter`. Pis and Jetsons take turns in the list."""
    if devices < len(_BOARDS):
        raise InputError("--devices: the lab needs at least a Pi and a Jetson. Give 2 or more.")
    samples = samples_per_device(devices)
    template = Template(Path(__file__).with_name("lab.toml.in").read_text(encoding="utf-8"))
    scenario = template.substitute(
        time_scale=TIME_SCALE,
        rounds=rounds,
        coding_megabytes=f"{30 * _RATE_SCALE:.3g}",
        link_megabits=f"{20 * _RATE_SCALE:.3g}",
        samples=samples,
        devices="\n".join(_device_table(row, samples) for row in range(devices)),
    )
    app, scenario_path = write_project(directory, scenario)
    shutil.copyfile(MINIBATCH_CLIENT, app / "digits" / "client_app.py")
    manifest = app / "pyproject.toml"
    text = manifest.read_text(encoding="utf-8").replace("rate = 1.2", "rate = 0.2")
    manifest.write_text(text, encoding="utf-8")
    return app, scenario_path


def _device_table(row: int, samples: int) -> str:
    name, board = list(_BOARDS.items())[row % len(_BOARDS)]
    epoch_seconds = FEMNIST_BATCHES / BOARDS[board].points[-1][2] / TIME_SCALE
    return (
        f'\n[[devices]]\nid = "{name}-{row // len(_BOARDS) + 1}"\nboard = "{board}"\n'
        f"samples_per_second = {samples / epoch_seconds:.4g}"
    )
