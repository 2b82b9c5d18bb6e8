"""The demo's scenario and Flower app, written out for a user to run or edit."""

import math
import shutil
from pathlib import Path
from string import Template

from fedjoule import InputError
from fedjoule._inputs import MAX_ROUNDS
from fedjoule_cli._starter.app.digits.data import (
    MAX_DEVICE_SAMPLES,
    TRAINING_SAMPLES,
    samples_per_device,
)

_HERE = Path(__file__).parent
# Only the lab has it, as its client_app.py.
MINIBATCH_CLIENT = _HERE / "app/digits/minibatch_client_app.py"
_NAMES = ("near", "middle", "far")
_DEFAULT_ROUNDS = 12
_PERIOD_SECONDS = 1.5


def write_starter(
    directory: Path | str, devices: int = 3, rounds: int | None = None
) -> tuple[Path, Path]:
    """Write `app/` and `scenario.toml`, and return their paths. Neither may be there already."""
    scenario = _scenario_text(devices, _DEFAULT_ROUNDS if rounds is None else rounds)
    return write_project(Path(directory), scenario)


def write_project(directory: Path, scenario: str) -> tuple[Path, Path]:
    scenario_path, app_path = directory / "scenario.toml", directory / "app"
    for path in (scenario_path, app_path):
        if path.exists() or path.is_symlink():
            raise InputError(f"{path} already exists. Move it, or choose another directory.")
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{directory} is not a directory. Choose another path.") from None
    # File by file, since `copytree` would carry over the modes of a read-only install.
    template = _HERE / "app"
    for source in {template / "pyproject.toml", *template.rglob("*.py")} - {MINIBATCH_CLIENT}:
        target = app_path / source.relative_to(template)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)
    scenario_path.write_text(scenario, encoding="utf-8")
    return app_path, scenario_path


def _scenario_text(devices: int, rounds: int) -> str:
    """Any count of devices has the same round, flat out, as three have."""
    if not 1 <= devices <= TRAINING_SAMPLES:
        raise InputError(f"The digits serve 1 to {TRAINING_SAMPLES} devices, not {devices}.")
    if not 1 <= rounds <= MAX_ROUNDS:
        raise InputError(f"A run has 1 to {MAX_ROUNDS:,} rounds, not {rounds}.")
    samples = samples_per_device(devices)
    # Fewer samples go to a slower CPU, which spends the same energy on each.
    cpu_scale = samples / MAX_DEVICE_SAMPLES
    # More devices get a wider band. It is noisier, so they stand closer.
    band_scale = devices / len(_NAMES)
    template = Template((_HERE / "scenario.toml.in").read_text(encoding="utf-8"))
    return template.substitute(
        rounds=rounds,
        deadline_seconds=f"{rounds * _PERIOD_SECONDS:.10g}",
        bandwidth_megahertz=f"{5 * band_scale:.4g}",
        noise_dbm=f"{-100 + 10 * math.log10(band_scale):.4g}",
        samples=samples,
        frequency_megahertz=f"{750 * cpu_scale:.4g}",
        capacitance=f"{8e-28 / cpu_scale**2:.3g}",
        devices="\n".join(_device_table(row, devices, band_scale) for row in range(devices)),
    )


def _device_table(row: int, devices: int, band_scale: float) -> str:
    name = _NAMES[row] if devices == len(_NAMES) else f"device-{row + 1:0{len(str(devices))}}"
    place = row / (devices - 1) if devices > 1 else 0.5
    metres = (100 + 100 * place) / math.cbrt(band_scale)
    return f'\n[[devices]]\nid = "{name}"\ndistance = "{metres:.3g} m"'
