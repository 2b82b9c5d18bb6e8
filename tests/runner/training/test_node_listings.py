"""How often a strategy's sampling asks the orchestrator for its nodes."""

from types import SimpleNamespace

import fedjoule
from fedjoule_proto.v1.operator_pb2 import ListNodesResponse, Started
from fedjoule_runner._training.grid import OrchestratedGrid
from support.commands import PAPER_SCENARIO


def test_a_sampling_asks_once_and_the_next_one_sees_a_device_that_has_joined():
    calls = []

    def list_nodes(_sequence, call):
        calls.append(call)
        return ListNodesResponse(node_ids=range(len(calls)), connected=len(calls))

    session = SimpleNamespace(started=Started(run_id="run"), list_nodes=list_nodes)
    grid = OrchestratedGrid(session, fedjoule.load_scenario(PAPER_SCENARIO))

    def sample():
        grid.require_nodes(1)
        return list(grid.get_node_ids())

    # As FedAvg does, it counts the nodes first.
    assert list(grid.get_node_ids()) == sample() == [0]
    assert [sample(), sample()] == [[0, 1], [0, 1, 2]]
    assert calls == [0, 1, 2]
