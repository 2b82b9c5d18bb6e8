"""Compressed runs of real processes."""

import asyncio
import signal
from unittest.mock import Mock

import numpy as np
import pytest

from fedjoule_orchestrator._ledger.journal import Journal
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, RoundRow
from fedjoule_orchestrator._runs.compression import RunCompression
from fedjoule_orchestrator._runs.exchange_log import Request
from fedjoule_proto._wire import Reply
from fedjoule_proto.v1.operator_pb2 import ExchangeHeader
from support.cluster import IDS, Cluster, saved_weights, wait_for, write_tiny_scenario
from support.payloads import relative_error

PAIR, ROUNDS, WEIGHTS = IDS[:2], 10, 30_000
# FedAdam sends float64 and keeps moments, and evaluations move the devices' model too.
CONFIG = {"weights": WEIGHTS, "strategy": "FedAdam", "fraction-evaluate": 1.0, "min-nodes": 2}
PLAIN_BYTES = 4 * WEIGHTS * len(PAIR) * ROUNDS


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compression")
    training = {"update_size": "120 kB", "compression": "auto", "coding_rate": "24 MB/s"}
    channel = {"bandwidth": "20 MHz", "noise": "-110 dBm"}
    scenario = write_tiny_scenario(
        folder / "scenario.toml", PAIR, ROUNDS, 0.12, training=training, channel=channel
    )
    with Cluster(folder, scenario, env={"XDG_STATE_HOME": str(folder / "home")}) as cluster:
        yield cluster.start(PAIR)


def start(cluster, *options, **config):
    return cluster.start_run("--quorum", 1, *options, config=CONFIG | config)


@pytest.fixture(scope="module")
def plain(cluster):
    return start(cluster, "--compression", "none").result()


@pytest.fixture(scope="module")
def auto(cluster):
    return start(cluster).result()


def rows(cluster, kind, result):
    with cluster.ledger() as ledger:
        return list(ledger.rows(kind, result["run_id"]))


def remainders(cluster):
    return list((cluster.folder / "home").rglob("*.npz"))


def test_plain_bytes_are_counted_for_training_and_evaluation(plain):
    assert plain["upload_bytes"] == pytest.approx(PLAIN_BYTES * 2, rel=0.07)
    assert plain["download_bytes"] == pytest.approx(PLAIN_BYTES * 4, rel=0.07)
    assert plain["plain_upload_bytes"] == plain["upload_bytes"]


def test_lossless_gives_the_same_weights_on_fewer_bytes(cluster, plain):
    result = start(cluster, "--compression", "lossless").result()
    np.testing.assert_array_equal(saved_weights(result)["0"], saved_weights(plain)["0"])
    for way in ("upload_bytes", "download_bytes"):
        assert result[way] < 0.9 * plain[way] and result[f"plain_{way}"] == plain[way]


def test_auto_gives_nearly_the_same_weights_on_far_fewer_bytes(cluster, plain, auto):
    assert 0 < relative_error(saved_weights(auto)["0"], saved_weights(plain)["0"]) < 0.1
    assert auto["upload_bytes"] < plain["upload_bytes"] / 20
    assert auto["download_bytes"] < plain["download_bytes"] / 8
    assert not [warning for warning in auto["warnings"] if "compression" in warning]
    wait_for(lambda: not remainders(cluster), what="the remainders to be removed")


def test_the_ledger_has_real_sizes_and_plans_follow_them(cluster, auto):
    assert {row.compression for row in rows(cluster, RoundRow, auto)} == {"auto"}
    parts = rows(cluster, DeviceRoundRow, auto)
    assert sum(part.plain_update_bits for part in parts) > 20 * sum(p.update_bits for p in parts)
    assert 0 < sum(part.download_bits for part in parts) < 8 * auto["download_bytes"]
    last = parts[-1]
    planned_bits = last.planned_upload_seconds * last.granted_rate_bps
    assert planned_bits < last.plain_update_bits / 10


def test_coding_is_timed_and_metered(cluster, plain, auto):
    # 240 kB each way at 24 MB/s, but for the first round's float32.
    parts = rows(cluster, DeviceRoundRow, auto)[len(PAIR) :]
    assert all(part.coding_seconds >= 0.02 for part in parts)
    assert all(part.coding_seconds is None for part in rows(cluster, DeviceRoundRow, plain))
    # A model is decoded for each evaluation, at the emulated CPU's 1 W.
    assert all(device["phase_joules"]["evaluate"] >= 0.01 * ROUNDS for device in auto["devices"])


def test_a_run_ends_with_the_same_weights_whichever_program_is_killed(cluster, auto):
    run = start(cluster, "--name", "cut")
    cluster.wait_for_round(run, 1)
    cluster.agents["near"].kill()
    cluster.agents["near"].wait()
    cluster.agent("near")
    cluster.wait_for_round(run, 3)
    cluster.orchestrator.kill()
    cluster.orchestrator.wait()
    cluster.serve()
    cluster.wait_for_round(run, 5)
    run.kill()
    assert run.wait() == -signal.SIGKILL
    wait_for(lambda: cluster.command("status")["run_state"] == "interrupted")
    assert len(remainders(cluster)) == 2 * len(PAIR)
    result = start(cluster, "--resume", "--name", "cut").result()
    np.testing.assert_array_equal(saved_weights(result)["0"], saved_weights(auto)["0"])


def test_an_app_whose_replies_are_not_the_model_trains_as_without_compression(cluster):
    """The first model goes out rounded, so that round must be trained again."""
    config = {"weights": 2000, "fault": "gradient", "faulty": "0 1", "server-fault": "wavy-start"}
    options = {"config": config | {"min-nodes": 2}}
    options["scenario"] = write_tiny_scenario(cluster.folder / "short.toml", PAIR, rounds=2)
    results = [
        cluster.run("--quorum", 1, "--compression", mode, **options) for mode in ("none", "auto")
    ]
    np.testing.assert_array_equal(*(saved_weights(result)["0"] for result in results))
    said = [text for text in results[1]["warnings"] if "falls back to lossless" in text]
    assert len(said) == 1 and "replies are not the model" in said[0]


def test_another_mode_is_refused_by_name(cluster):
    error = cluster.run("--compression", "zip", status=2)["message"]
    assert "--compression" in error and "lossless" in error


def restored(journal, next_sequence):
    transport, recorder = Mock(shared_model=b""), Mock(run_id="run")
    asyncio.run(RunCompression("none", transport, journal, recorder).restore(next_sequence))
    return transport.shared_model, [call.args[1] for call in recorder.record.call_args_list]


def test_the_rounded_model_outlives_the_journals_cap_and_damage_to_it_is_a_warning(tmp_path):
    journal, transport = Journal(tmp_path, 150), Mock()
    compression = RunCompression("auto", transport, journal, Mock(run_id="run"))
    delivery = Mock(**{"connection.registration.codec_version": 1})
    for sequence in (1, 2, 3):
        transport.shared_model = b"model %d" % sequence
        asyncio.run(compression.code(Request(ExchangeHeader(sequence=sequence), []), [delivery]))
        journal.write("run", sequence, [Reply(1, bytes(100))])
    assert not journal.is_whole("run")
    assert [restored(journal, next) for next in (3, 4)] == [(b"model 2", []), (b"model 3", [])]
    path = journal.compression_before("run", 4)
    path.write_bytes(path.read_bytes()[:-1])
    model, [warning] = restored(journal, 4)
    assert model == b"" and "starts afresh" in warning
