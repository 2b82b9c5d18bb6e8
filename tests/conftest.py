import functools
import os
import re
import tempfile

_flower_home = tempfile.TemporaryDirectory(prefix="fedjoule-flwr-")
os.environ.update(
    FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1", FLWR_HOME=_flower_home.name
)
# Agents keep what compression left out there.
os.environ["XDG_STATE_HOME"] = f"{_flower_home.name}/state"
# Tests run side by side, so idle BLAS threads would spin on the cores of others.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

# The files that take longest, by the start of their names.
_LONGEST = (
    *("test_stock_flower", "test_closed_loop", "test_testbed", "test_runs.", "test_recovery"),
    *("test_page.", "test_faults", "test_experiment_on", "test_demo", "test_probe."),
    "test_app_shapes",
)


def pytest_collection_modifyitems(items):
    """Slow files start first, so that the workers finish together, on quick ones."""

    @functools.cache
    def rank(path):
        listed = (place for place, name in enumerate(_LONGEST) if path.name.startswith(name))
        starts_processes = re.search(r"Cluster|run_command|run_json|subprocess", path.read_text())
        return next(listed, len(_LONGEST) + (not starts_processes))

    items.sort(key=lambda item: rank(item.path))
