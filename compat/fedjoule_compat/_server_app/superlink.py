"""Private parts of Flower that only a SuperLink needs."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from flwr.common.config import get_project_dir
from flwr.serverapp import Grid
from flwr.supercore.task_identity import TaskIdentity


def installed_app_dir(grid: Grid) -> Path:
    """Where the SuperLink has unpacked the run's app."""
    run = grid.run
    return get_project_dir(run.fab_id, run.fab_version, run.fab_hash)


@contextmanager
def keeping_identity() -> Iterator[None]:
    """The SuperLink takes only messages that are made under the identity that it gave."""
    identity = TaskIdentity.run_id, TaskIdentity.task_id, TaskIdentity.node_id
    try:
        yield
    finally:
        TaskIdentity.run_id, TaskIdentity.task_id, TaskIdentity.node_id = identity
