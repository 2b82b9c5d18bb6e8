"""Many small replies reach the caller while their round is still being committed."""

from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict

import fedjoule
from fedjoule_compat._app import encode_content
from fedjoule_compat._flower.messages import FlowerApp
from fedjoule_orchestrator._ledger.rows import RoundRow
from fedjoule_proto._channels.channels import Address, Endpoint
from fedjoule_proto._wire import Reply, stable_id
from fedjoule_proto.v1.operator_pb2 import ExchangeHeader, ExchangeRequest, Started
from fedjoule_runner._training import RunOptions, new_run_request
from fedjoule_runner._training.grid import OrchestratedGrid
from fedjoule_runner._training.grpc_session import GrpcSession
from support.cluster import TINY_APP, Cluster, write_tiny_scenario
from support.fakes.scripted_device import ScriptedDevice

IDS = [f"d{number}" for number in range(16)]
MODEL = encode_content(RecordDict({"arrays": ArrayRecord([np.zeros(250, np.float32)])}))


def header_of(session, sequence):
    header = ExchangeHeader(run_id=session.run_id, sequence=sequence)
    for id in IDS:
        header.messages.add(envelope={"node_id": stable_id(id), "message_type": "train"})
    return header


def test_early_replies_go_only_to_a_caller_that_asks_and_count_only_once_committed(tmp_path):
    channel = {"bandwidth": "20 MHz", "noise": "-100 dBm"}
    path = write_tiny_scenario(tmp_path / "job.toml", IDS, 3, 60, channel=channel)
    options = RunOptions(policy="min-delay-tdma")
    request = new_run_request(FlowerApp(TINY_APP), fedjoule.load_scenario(path), options)
    with Cluster(tmp_path) as cluster, ExitStack() as stack:
        cluster.serve()
        endpoint = Endpoint(Address.parse(cluster.address, "--listen"))
        for id in IDS:
            stack.enter_context(ScriptedDevice(endpoint, id))
        session, early = stack.enter_context(GrpcSession(endpoint, request, lambda _: None)), []
        session.on_early_reply = early.append

        replies = session.exchange(header_of(session, 1), [MODEL], is_training=True)
        assert early == replies and [type(body) for _, body in replies] == [bytes] * len(IDS)

        header = header_of(session, 2)
        header.payload_bytes.append(len(MODEL))
        asked = [ExchangeRequest(header=header), ExchangeRequest(chunk={"data": MODEL})]
        parts = session.call(lambda stub: list(stub.Exchange(iter(asked))))
        assert [(part.is_early, len(part.headers)) for part in parts] == [(False, len(IDS))]

        early.clear()
        (cluster.state / "journal" / session.run_id / "3.replies").symlink_to("/dev/full")
        with pytest.raises(fedjoule.FedjouleError, match="No space left"):
            session.exchange(header_of(session, 3), [MODEL], is_training=True)
        assert len(early) == len(IDS)
        with cluster.ledger() as ledger:
            assert [row.round for row in ledger.rows(RoundRow, session.run_id)] == [1, 2]


def test_the_strategy_gets_the_replies_of_the_try_that_was_committed(tmp_path):
    def reply(node, mark):
        return Reply(node, encode_content(RecordDict({"metrics": MetricRecord({"mark": mark})})))

    def exchange(header, payloads, is_training):
        same = reply(2, 20)
        for early in (reply(1, -1), same, reply(3, -3), Reply(4, b"no message"), reply(99, 0)):
            grid.open_early(early)
        return [reply(1, 10), same, reply(4, 40)]

    scenario = fedjoule.load_scenario(write_tiny_scenario(tmp_path / "job.toml"))
    session = SimpleNamespace(started=Started(run_id="run"), exchange=exchange)
    grid = OrchestratedGrid(session, scenario)
    replies = grid.send_and_receive([Message(RecordDict(), node, "train") for node in (1, 2, 3, 4)])
    marks = {each.metadata.src_node_id: each.content["metrics"]["mark"] for each in replies}
    assert marks == {1: 10, 2: 20, 4: 40}
