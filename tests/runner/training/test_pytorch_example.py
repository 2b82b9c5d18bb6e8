"""examples/pytorch_cnn, with real processes."""

import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest

from support.cluster import Cluster, saved_weights
from support.programs import REPOSITORY, unavailable

EXAMPLE = REPOSITORY / "examples/pytorch_cnn"


@pytest.fixture(autouse=True)
def _needs_torch():
    if not find_spec("torch"):
        unavailable("needs PyTorch")


def test_the_cnn_learns_and_the_seed_decides_its_weights(tmp_path):
    # The example's own scenario, cut down to two devices with few digits.
    text = (EXAMPLE / "scenario.toml").read_text().rpartition("[[devices]]")[0]
    scenario = tmp_path / "scenario.toml"
    scenario.write_text(text.replace("rounds = 5", "rounds = 2").replace("= 1000", "= 160"))
    config = {"max-examples": 200, "batch-size": 16, "save-model": True}
    with Cluster(tmp_path, scenario, EXAMPLE, {"OMP_NUM_THREADS": "1"}) as cluster:
        cluster.start(["near", "middle"])
        results = [
            cluster.run("--policy", "min-delay-tdma", "--seed", seed, config=config)
            for seed in (1, 2, 1)
        ]
    first, other, again = map(saved_weights, results)
    assert sum(array.size for array in first.values()) == 430_698
    for name, array in first.items():
        np.testing.assert_array_equal(again[name], array)
        assert not np.array_equal(other[name], array)
    assert results[0]["accuracy"] == results[2]["accuracy"] > 0.4
    assert results[0]["warnings"] == []
    assert (tmp_path / "final_model.pt").stat().st_size > 4 * 430_698


def test_a_model_that_is_built_as_pytorch_is_imported_follows_the_seed():
    program = (
        "from fedjoule_compat._app.seeding import seed_generators; seed_generators(7); "
        "import torch; "
        "drawn = torch.rand(3); torch.manual_seed(7); assert drawn.equal(torch.rand(3))"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
