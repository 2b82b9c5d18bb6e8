"""Our transport changes when and how updates travel, and nothing about what is learnt."""

import numpy as np

from fedjoule_cli._starter.app.digits import data, network
from support.cluster import Cluster, saved_weights
from support.programs import run_command

ROUNDS = 3


def test_fedavg_through_our_grid_equals_the_same_training_by_hand(tmp_path):
    run_command("fedjoule", "init", tmp_path)
    scenario = tmp_path / "scenario.toml"
    scenario.write_text(scenario.read_text().replace("rounds = 12", f"rounds = {ROUNDS}"))
    with Cluster(tmp_path, scenario, tmp_path / "app") as cluster:
        result = cluster.start().run("--deadline", "1.2x")

    np.random.seed(0)  # noqa: NPY002 - what `run` does with its default seed
    weights = start = network.initial_weights()
    for _ in range(ROUNDS):
        updates = [[array.copy() for array in weights] for _ in range(3)]
        for place, update in enumerate(updates):
            network.train(update, data.partition(place, 3), steps=2, learning_rate=1.2)
        weights = [np.mean(arrays, axis=0) for arrays in zip(*updates, strict=True)]
    ours = list(saved_weights(result).values())
    for got, by_hand, untrained in zip(ours, weights, start, strict=True):
        np.testing.assert_allclose(got, by_hand, atol=1e-5)
        assert np.abs(got - untrained).max() > 1e-2
    assert result["accuracy"] == network.evaluate(ours, data.held_out())[1]
