"""Private parts of Flower that only a SuperLink needs."""

from pathlib import Path

from flwr.common.config import get_project_dir
from flwr.serverapp import Grid


def installed_app_dir(grid: Grid) -> Path:
    """Where the SuperLink has unpacked the run's app."""
    run = grid.run
    return get_project_dir(run.fab_id, run.fab_version, run.fab_hash)
