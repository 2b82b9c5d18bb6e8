"""Apps that were written for Flower run unchanged. Agents and orchestrator are real processes."""

import contextlib
import json
import shutil
import sys

import numpy as np
import pytest

import fedjoule
from fedjoule import InputError
from fedjoule_compat._flower.messages import FlowerApp
from fedjoule_compat._sources import forget_modules
from fedjoule_orchestrator._ledger.rows import DeviceRoundRow, EvaluationRow
from fedjoule_proto._channels.channels import Address, Endpoint
from fedjoule_runner._training import RunOptions, new_run_request, train
from support.cluster import TINY_APP, Cluster, saved_weights, write_tiny_scenario

APP = TINY_APP.parent / "varied_app"
# FedAvg's fixed point: the devices' targets, weighted by their examples.
TARGET = np.average([1, 2, 3], weights=[11, 12, 13])
AFTER_THREE_ROUNDS = TARGET * (1 - 0.5**3)
WRAPPER = "DifferentialPrivacy{}Side{}Clipping"
OLDER = "older_server_app:app"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("apps")
    scenario = write_tiny_scenario(folder / "scenario.toml", period=10)
    with Cluster(folder, scenario, APP) as cluster:
        yield cluster.start()


@pytest.fixture
def run(cluster, tmp_path, monkeypatch):
    """What `fedjoule run` does, in this process, which spares each test a second of imports."""
    monkeypatch.setattr(sys, "path", [*sys.path])
    folder = shutil.copytree(APP, tmp_path / "app")

    def run(server="server_app:app", seed=0, **config):
        manifest = (APP / "pyproject.toml").read_text()
        (folder / "pyproject.toml").write_text(manifest.replace("server_app:app", server))
        app, scenario = FlowerApp(folder), fedjoule.load_scenario(cluster.scenario)
        config = {key.replace("_", "-"): value for key, value in config.items()}
        options = RunOptions(policy="min-delay-tdma", run_config=config, seed=seed)
        endpoint = Endpoint(Address.parse(cluster.address, "--orchestrator"))
        with contextlib.chdir(tmp_path):
            request = new_run_request(app, scenario, options)
            return train(app, request, endpoint, lambda _: None).to_dict()

    yield run
    forget_modules(folder, list(sys.modules))
    sys.modules.pop("varied", None)


def weights_of(result):
    (weights,) = saved_weights(result).values()
    return weights


def rows(cluster, kind, result):
    with cluster.ledger() as ledger:
        return list(ledger.rows(kind, result["run_id"]))


def test_the_command_runs_an_app_that_evaluates_on_devices_and_saves_its_own_model(cluster):
    result = cluster.run("--policy", "min-delay-tdma")
    assert weights_of(result) == pytest.approx([AFTER_THREE_ROUNDS] * 4)
    assert np.load(cluster.folder / "final_model.npy") == pytest.approx(weights_of(result))
    assert [entry["accuracy"] for entry in result["rounds"]] == pytest.approx([TARGET / 10] * 3)
    assert (result["accuracy"], result["warnings"]) == (pytest.approx(TARGET / 10), [])
    notes = json.loads((cluster.folder / "lifespan.json").read_text())
    assert notes == {"entered": True, "case": "FedAvg"}


def test_fedprox_reaches_the_devices_with_its_mu(run):
    assert weights_of(run(case="FedProx")) == pytest.approx([TARGET * (1 - 0.75**3)] * 4)


def test_fedadam_keeps_its_moments_between_rounds(run):
    weight = first = second = 0.0
    for round in (1, 2, 3):
        step = 0.5 * (TARGET - weight)
        first, second = 0.9 * first + 0.1 * step, 0.99 * second + 0.01 * step**2
        rate = 0.1 * np.sqrt(1 - 0.99 ** (round + 1)) / (1 - 0.9 ** (round + 1))
        weight += rate * first / (np.sqrt(second) + 1e-3)
    assert weights_of(run(case="FedAdam")) == pytest.approx([weight] * 4)


@pytest.mark.parametrize("clipping", ["Fixed", "Adaptive"])
def test_privacy_wrappers_clip_alike_on_either_side_and_add_noise(run, clipping):
    on_server = run(case=WRAPPER.format("Server", clipping))
    on_devices = run(case=WRAPPER.format("Client", clipping), mod=clipping.lower(), seed=2**60)
    for result in (on_server, on_devices):
        weights = weights_of(result)
        # Three steps of norm 0.1 or so, where FedAvg alone would reach 1.8 in each weight.
        assert 0.15 < np.linalg.norm(weights) < 0.35
        assert 0 < weights.std() < 1e-3
        assert result["accuracy"] == pytest.approx(TARGET / 10)
    assert weights_of(on_devices) == pytest.approx(weights_of(on_server), abs=2e-3)
    (warning,) = on_server["warnings"]
    assert "privacy noise follows from the seed" in warning
    assert on_devices["warnings"] == []


def test_rounds_that_a_privacy_wrapper_skips_are_named(run):
    result = run(case=WRAPPER.format("Server", "Fixed"), failing_device=1)
    assert "no model of the updates of rounds 1, 2, 3" in str(result["warnings"])
    assert result["model_path"] is None


@pytest.mark.parametrize(
    "app", [{"mod": "local"}, {"mod": "older-local", "client": "older", "server": OLDER}]
)
def test_local_privacy_noise_does_not_follow_from_the_seed(run, app):
    first, second = weights_of(run(**app)), weights_of(run(**app))
    assert np.abs(first - second).max() > 1e-4


def test_a_strategy_with_its_own_start_gives_its_model_and_accuracy(run):
    result = run(case="own_start")
    assert weights_of(result) == pytest.approx([AFTER_THREE_ROUNDS] * 4)
    assert result["accuracy"] == pytest.approx(TARGET / 10)


def test_the_servers_accuracy_comes_first_and_the_devices_fill_in_the_loss(run, cluster):
    last = rows(cluster, EvaluationRow, run(case="both_evaluations"))[-1]
    assert (last.round, last.accuracy, last.loss) == (3, 0.75, pytest.approx(2.0))


def test_two_likely_accuracies_are_not_guessed_between(run):
    result = run(accuracy_names="top1_acc top5_acc")
    assert result["accuracy"] is None
    assert "eval_loss, top1_acc, top5_acc" in result["warnings"][0]


def test_pushes_make_whole_rounds_and_queries_see_this_runs_state_alone(run, tmp_path):
    for _ in range(2):
        assert weights_of(run(case="push_and_pull")) == pytest.approx([AFTER_THREE_ROUNDS] * 4)
        answers = json.loads((tmp_path / "answers.json").read_text())
        assert sorted(answers, key=lambda answer: (answer["turn"], answer["place"])) == [
            {
                "place": place,
                "turn": turn,
                "calls": 3,
                "entered": 4 + turn,
                "left": 3 + turn,
                "last": pytest.approx((0.75 * TARGET + place) / 2),
            }
            for turn in (0, 1)
            for place in (1, 2, 3)
        ]


def test_a_numpy_client_with_a_server_fn_starts_afresh_in_each_run(run, cluster):
    for _ in range(2):
        result = run(OLDER, client="older")
        assert weights_of(result) == pytest.approx([AFTER_THREE_ROUNDS] * 4)
        assert (result["accuracy"], result["warnings"]) == (pytest.approx(TARGET / 10), [])
    assert {part.loss for part in rows(cluster, DeviceRoundRow, result)} == {2.0, 3.0, 4.0}


def test_an_older_strategy_keeps_its_central_accuracy_and_its_privacy(run):
    assert run(OLDER, client="older", case="central")["accuracy"] == 0.75
    private = run(OLDER, client="older", case="private", mod="older-fixed")
    assert 0.15 < np.linalg.norm(weights_of(private)) < 0.35


@pytest.mark.parametrize(
    ("app", "words"),
    [
        ({"server": OLDER, "case": "OwnLoop"}, "OwnLoop overrides Server.fit"),
        ({"server": OLDER, "case": "too-few"}, "needs 4 devices, but the scenario has 3"),
    ],
)
def test_what_cannot_work_is_refused_by_name(run, app, words):
    with pytest.raises(InputError, match=words):
        run(client="older", **app)


def test_a_loop_with_no_strategy_that_fails_leaves_the_model_that_it_sent_last(run):
    with pytest.raises(fedjoule.FedjouleError, match="after two rounds") as caught:
        run(case="bare_loop_that_fails")
    assert weights_of({"model_path": caught.value.model_path}).tolist() == [1] * 4
