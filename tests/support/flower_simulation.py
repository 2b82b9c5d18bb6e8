"""Run an app on Flower's own simulation runtime: `python flower_simulation.py APP CONFIG_JSON`.

Flower's Grid, state and engine do the work. Only its back end, which would start Ray, is replaced
by one that calls the `ClientApp` in a thread.
"""

import copy
import json
import sys
from pathlib import Path
from types import SimpleNamespace

from flwr.app import Context, RecordDict
from flwr.common import EventType
from flwr.server.superlink.fleet.vce import backend
from flwr.simulation import run_simulation  # noqa: F401
from flwr.supercore.constant import NOOP_FEDERATION_ID

from fedjoule_compat._app import SUPERLINK_NODE_ID, AppFolder, take_identity


class ThreadBackend(backend.Backend):
    num_workers = 3

    def __init__(self, config):
        pass

    def build(self, app_fn):
        self._app = app_fn()

    def process_message(self, message, context):
        return self._app(copy.deepcopy(message), context), context

    def is_worker_idle(self):
        return True

    def terminate(self):
        pass


def main(folder, overrides):
    sys.modules["ray"] = None
    sys.modules[f"{backend.__name__}.raybackend"] = SimpleNamespace(RayBackend=ThreadBackend)
    app, run = AppFolder(folder), take_identity(1, SUPERLINK_NODE_ID)
    config = app.run_config(overrides)
    run.primary_task_id, run.federation_id = 1, NOOP_FEDERATION_ID
    sys.modules["flwr.simulation.run_simulation"]._main_loop(
        num_supernodes=config["nodes"],
        backend_name="ray",
        backend_config_stream="{}",
        app_dir=str(folder),
        is_app=False,
        enable_tf_gpu_growth=False,
        run=run,
        exit_event=EventType.PYTHON_API_RUN_SIMULATION_LEAVE,
        client_app=app.load_client_app(),
        server_app=app.load_server_app(),
        server_app_context=Context(run.run_id, SUPERLINK_NODE_ID, {}, RecordDict(), config),
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), json.loads(sys.argv[2]))
