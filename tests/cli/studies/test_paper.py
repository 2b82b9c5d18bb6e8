"""The figures' data, and each claim that docs/reference/paper.md makes of it."""

import json
from importlib.util import find_spec

import numpy as np
import pandas
import pytest

from fedjoule_cli._studies.paper import accuracy
from support.commands import call, svg_texts
from support.programs import unavailable

ACCESS = ("noma", "tdma")
SWEEPS = {
    "distance": "mean_distance_metres",
    "flops_per_cycle": "flops_per_cycle",
    "max_frequency": "max_frequency_hertz",
    "max_power": "max_power_watts",
    "deadline": "deadline_seconds",
}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    directory = tmp_path_factory.mktemp("paper") / "figures"
    call("paper", "--out", directory, "--format", "svg")
    return directory


def joules(out, name):
    """A row for each point and a column for each curve; NaN where there is no plan."""
    frame = pandas.read_csv(out / f"{name}.csv")
    return frame.pivot(index=SWEEPS[name], columns="series", values="energy_joules")


def by_rounds(table, access):
    curves = table.filter(like=access)
    return curves.rename(columns=lambda name: int(name.split("M = ")[1].split(",")[0]))


def test_six_figures_draw_every_series_of_their_data(out):
    for name in (*SWEEPS, "accuracy"):
        assert set(pandas.read_csv(out / f"{name}.csv").series) <= svg_texts(out / f"{name}.svg")
    assert json.loads((out / "parameters.json").read_text())["fitted"]["capacitance"] == 3e-31


def test_rounds_trade_against_local_steps(out):
    frame = pandas.read_csv(out / "accuracy.csv")
    table = frame.pivot(index="rounds", columns="local_steps", values="training_accuracy")
    assert (table.loc[0] < 0.2).all()
    assert (table.loc[1:20].diff(axis=1).iloc[:, 1:] > 0).all(axis=None)
    assert (table.loc[::10].diff().stack().dropna() > 0).all()
    assert min(table[8][50], table[15][30], table[25][20]) >= 0.85


@pytest.mark.parametrize("access", ACCESS)
def test_near_or_slow_devices_prefer_few_local_steps(out, access):
    distance = by_rounds(joules(out, "distance"), access)
    assert distance[20][46] > max(distance[30][46], distance[50][46])
    assert (distance.loc[104:].idxmin(axis=1) == 20).all()
    best = by_rounds(joules(out, "flops_per_cycle"), access).idxmin(axis=1)
    assert (best[2], best[10]) == (50, 20)


def test_noma_beats_tdma_at_every_distance(out):
    table = joules(out, "distance")
    assert (by_rounds(table, "noma") < by_rounds(table, "tdma").fillna(np.inf)).all(axis=None)


@pytest.mark.parametrize("name", ["max_frequency", "max_power", "deadline"])
def test_joint_design_is_never_beaten(out, name):
    table = joules(out, name)
    for access in ACCESS:
        curves = table.filter(like=access).dropna()
        assert (curves[f"joint-{access}"] <= curves.min(axis=1) * (1 + 1e-9)).all()
    both = table.dropna()
    for design in ("joint", "comm-only"):
        assert (both[f"{design}-noma"] < both[f"{design}-tdma"]).all()
    for design in ("comp-only", "min-delay"):
        assert (both[f"{design}-noma"] > both[f"{design}-tdma"]).any()


@pytest.mark.parametrize("access", ACCESS)
def test_a_faster_cpu_helps_joint_design_only_up_to_a_point(out, access):
    table = joules(out, "max_frequency")
    joint = table[f"joint-{access}"]
    assert joint[5e8] > 1.05 * joint[1e9]
    assert joint.loc[1e9:].to_numpy() == pytest.approx(joint[2e9])
    assert table[f"comp-only-{access}"].to_numpy() == pytest.approx(
        table[f"comp-only-{access}"][2e9]
    )
    for design in ("comm-only", "min-delay"):
        assert table[f"{design}-{access}"][2e9] > 3 * table[f"{design}-{access}"][5e8]


def test_the_deadline_sweep_has_the_papers_limits_and_the_reference_energies(out):
    table = joules(out, "deadline")
    noma, tdma = table["joint-noma"], table["joint-tdma"]
    assert (noma.first_valid_index(), tdma.first_valid_index()) == (125, 150)
    assert list(noma[[166, 271, 431]]) == pytest.approx([0.482437, 0.210307, 0.113115], abs=1e-6)
    assert (tdma - noma).dropna().is_monotonic_decreasing


def test_the_seed_decides_the_curve():
    def curve(seed):
        return list(accuracy.train_federated(accuracy.Training(False, 20, 0.1, 1, seed), 1, 2))

    assert curve(1) == curve(1) != curve(2)


def test_training_that_diverges_says_so():
    with pytest.raises(ValueError, match="diverged"):
        list(accuracy.train_federated(accuracy.Training(False, 20, 1e30, 1, 0), 1, 8))


@pytest.mark.parametrize(
    "option", [("--learning-rate", "nan"), ("--samples", 0), ("--format", "x")]
)
def test_a_bad_option_writes_nothing(tmp_path, option):
    assert option[0] in call("paper", "--out", tmp_path / "out", *option, status=2).stderr
    assert not (tmp_path / "out").exists()


def test_the_cnn_without_pytorch_is_refused_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setattr(accuracy, "find_spec", lambda name: None)
    assert "PyTorch" in call("paper", "--out", tmp_path / "out", "--cnn", status=2).stderr
    assert not (tmp_path / "out").exists()


def test_the_cnn_has_the_papers_size_and_learns():
    if find_spec("torch") is None:
        unavailable("needs PyTorch")
    import torch

    cnn = accuracy.load_network(cnn=True)
    assert sum(array.size for array in cnn.initial_weights()) == 430_698
    layer = 30 * torch.rand(2, 32, 7, 7)
    expected = torch.nn.functional.local_response_norm(layer, size=9, alpha=1e-3)
    assert torch.allclose(cnn._normalise(layer), expected, rtol=1e-4)
    first, *_, last = accuracy.train_federated(accuracy.Training(True, 20, 0.05, 2, 0), 2, 6)
    assert first["training_accuracy"] < 0.3 < 0.6 < last["training_accuracy"]
