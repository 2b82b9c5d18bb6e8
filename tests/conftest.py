import os
import tempfile

_flower_home = tempfile.TemporaryDirectory(prefix="fedjoule-flwr-")
os.environ.update(
    FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1", FLWR_HOME=_flower_home.name
)
