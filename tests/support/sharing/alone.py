"""The weights that a run gets with no orchestrator and no other run, trained in this process."""

import contextlib
import sys
from unittest import mock

import fedjoule
from fedjoule_compat._flower import FlowerApp
from fedjoule_compat._sources import forget_modules
from fedjoule_proto._wire import stable_id
from fedjoule_proto.v1.operator_pb2 import ListNodesResponse
from fedjoule_runner._training import LocalSession, RunOptions, load_seeded, new_run_request, play


def weights_alone(app_dir, scenario_path, partitions, rounds, **options):
    """A device's partition is its place in `partitions`. The scenario's devices take part."""
    scenario = fedjoule.load_scenario(scenario_path).replace(rounds=rounds)
    with mock.patch.object(sys, "path", [*sys.path]), contextlib.chdir(scenario_path.parent):
        app, ids = FlowerApp(app_dir), scenario.devices.ids
        request = new_run_request(app, scenario, RunOptions(**options))
        session = LocalSession(app, partitions, request, print)
        listing = ListNodesResponse(node_ids=map(stable_id, ids), connected=len(ids))
        session.list_nodes = lambda *_: listing
        model = play(load_seeded(app), session).model
    forget_modules(app_dir, list(sys.modules))
    sys.modules.pop(app.identity.name, None)
    return model.to_numpy_ndarrays()[0].tolist()
