"""`flwr run` on a real SuperLink and real SuperNodes."""

import json
from importlib.util import find_spec

import numpy as np
import pytest

from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, RoundRow
from support.cluster import IDS, TINY_APP, Cluster, saved_weights, write_tiny_scenario
from support.programs import REPOSITORY, unavailable
from support.stock_flower import StockFlower, steered_copy

pytestmark = pytest.mark.paced

PAIR = IDS[:2]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stock")
    scenario = write_tiny_scenario(folder / "scenario.toml", PAIR, rounds=2, period=11)
    with Cluster(folder, scenario) as cluster, StockFlower(folder) as flower:
        cluster.serve()
        flower.start_link()
        for id in PAIR:
            flower.start_device(cluster, id)
        yield cluster, flower


def test_a_steered_app_is_planned_metered_and_trained_as_on_our_transport(lab, tmp_path):
    cluster, flower = lab
    app = steered_copy(TINY_APP, tmp_path / "app", cluster, seed=5, compression="auto")
    log = flower.log_of_run(app, {"weights": 10_000})
    result = flower.result_in(log)
    assert "round 2/2" in log and "Accuracy" in log
    assert (result["rounds_completed"], result["energy_source"]) == (2, "emulated")
    assert result["upload_bytes"] < result["plain_upload_bytes"] / 10
    assert cluster.metric("fedjoule_rounds_total") == 2
    metered = cluster.metric("fedjoule_device_energy_joules_total")
    assert metered == pytest.approx(result["energy_joules"])

    with cluster.ledger() as ledger:
        rounds, parts = (
            list(ledger.rows(kind, result["run_id"])) for kind in (RoundRow, DeviceRoundRow)
        )
    assert [part.failure for part in parts] == [None] * 4
    assert all(part.frequency_hertz and part.power_watts for part in parts)
    # A process starts for each message, which alone takes longer than this. The very first plan
    # leaves time for it, and neither the CPU nor the link is blamed.
    assert all(row.setup_seconds > 0.5 for row in rounds)
    assert rounds[0].planned_seconds < 11 - 1
    assert all(part.upload_seconds is None for part in parts)
    assert all(part.compute_seconds < part.planned_compute_seconds + 0.5 for part in parts)

    (own := tmp_path / "own").mkdir()
    with Cluster(own, write_tiny_scenario(own / "scenario.toml", PAIR, rounds=2), app) as ours:
        options = "--seed", "5", "--compression", "auto"
        expected = ours.start(PAIR).run(*options, config={"weights": 10_000})
    assert result["accuracy"] == expected["accuracy"] > 0.5
    np.testing.assert_array_equal(saved_weights(result)["0"], saved_weights(expected)["0"])


def test_the_pytorch_example_trains_to_a_target_under_balanced(lab, tmp_path):
    if not all(map(find_spec, ("torch", "mlxtend"))):
        unavailable("needs torch and mlxtend")
    cluster, flower = lab
    options = {"policy": "balanced", "target": "1%"}
    app = steered_copy(REPOSITORY / "examples/pytorch_cnn", tmp_path / "app", cluster, **options)
    # A short deadline, so that no time goes on pacing. Coding doubles a round on this fast link.
    training = {"update_size": "13.79 Mbit", "deadline": "3x"}
    channel = {"bandwidth": "200 MHz", "noise": "-100 dBm"}
    write_tiny_scenario(app / "scenario.toml", PAIR, 2, training=training, channel=channel)
    result = flower.run(app, {"max-examples": 100})
    assert (result["ended"], result["rounds_completed"]) == ("target", 1)
    assert 0.01 <= result["accuracy"] <= 1
    assert all(device["phase_joules"]["evaluate"] > 0 for device in result["devices"])
    assert sum(array.size for array in saved_weights(result).values()) == 430_698
    with cluster.ledger() as ledger:
        parts = list(ledger.rows(DeviceRoundRow, result["run_id"]))
    assert [part.plain_update_bits for part in parts] == pytest.approx([13.79e6] * 2, rel=0.01)
    assert all(part.update_bits < part.plain_update_bits / 10 for part in parts)
    assert all(part.local_steps == part.planned_local_steps >= 1 for part in parts)


def test_three_shapes_of_app_end_here_as_on_a_real_superlink(lab, tmp_path):
    _, flower = lab
    app, cases = TINY_APP.parent / "shapes_app", "queries_only submodels asynchronous"
    config = {"cases": cases, "nodes": len(PAIR)}
    stock = flower.start_run(app, config | {"out": str(tmp_path / "stock.json")})
    with Cluster(tmp_path, write_tiny_scenario(tmp_path / "s.toml", PAIR), app) as ours:
        ours.start(PAIR).run(config=config | {"out": str(tmp_path / "ours.json")})
    stock.wait(170)
    assert (tmp_path / "stock.json").exists(), stock.output + stock.log
    here, there = (json.loads((tmp_path / f"{n}.json").read_text()) for n in ("ours", "stock"))
    assert list(here) == cases.split()
    np.testing.assert_equal(here, there)
