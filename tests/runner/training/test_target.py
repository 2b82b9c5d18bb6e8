"""A run ends at its target accuracy, however its ServerApp is written."""

import contextlib
import json
import sys
import types

import numpy as np
import pytest
from flwr.app import ArrayRecord, ConfigRecord, MetricRecord
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig
from flwr.server import strategy as older
from flwr.serverapp import ServerApp, strategy

import fedjoule
from fedjoule import InputError
from fedjoule_compat._flower import FlowerApp
from fedjoule_compat._sources import forget_modules
from fedjoule_runner._training import LocalSession, RunOptions, new_run_request, play
from support.cluster import IDS, TINY_APP, Cluster, saved_weights, write_tiny_scenario
from support.commands import call

ROUNDS = 6
VARIED_APP = TINY_APP.parent / "varied_app"
ZEROS = [np.zeros(4, np.float32)]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Play `main(grid)` or a ServerApp in this process. Returns the rounds and the observer."""
    monkeypatch.setattr(sys, "path", [*sys.path])
    scenario = fedjoule.load_scenario(write_tiny_scenario(tmp_path / "s.toml", rounds=ROUNDS))

    def run(main, target="89%", clients=TINY_APP, **config):
        app = main
        if isinstance(main, types.FunctionType):
            (app := ServerApp()).main()(lambda grid, _: main(grid))
        folder, job = FlowerApp(clients), scenario.replace(target_accuracy=target)
        request = new_run_request(folder, job, RunOptions(run_config=config))
        session, trained = LocalSession(folder, IDS, request, print), []
        exchange = session.exchange

        def counting(*arguments, is_training):
            trained.append(is_training)
            return exchange(*arguments, is_training=is_training)

        session.exchange = counting
        run.trained = trained
        with contextlib.chdir(tmp_path):
            observer = play(app, session)
        return sum(trained), observer

    yield run
    for app, package in ((TINY_APP, "tiny"), (VARIED_APP, "varied")):
        forget_modules(app, list(sys.modules))
        sys.modules.pop(package, None)


def start(grid, accuracies, rounds=ROUNDS, key="accuracy"):
    """`accuracies` begin with the untrained model's."""
    return strategy.FedAvg(fraction_evaluate=0).start(
        grid,
        ArrayRecord(ZEROS),
        rounds,
        evaluate_fn=lambda round, _: MetricRecord({key: accuracies[round]}),
    )


def test_start_returns_what_it_has_so_that_the_apps_own_code_goes_on(run):
    results = []
    rounds, observer = run(lambda grid: results.append(start(grid, [0.1, 0.5, 0.9, 0.2])))
    assert (rounds, observer.reached_target, observer.warnings()) == (2, True, [])
    (result,) = results
    assert result.arrays is observer.model
    assert list(result.train_metrics_clientapp) == [1, 2]
    central = {round: m["accuracy"] for round, m in result.evaluate_metrics_serverapp.items()}
    assert central == {0: 0.1, 1: 0.5, 2: 0.9}


@pytest.mark.parametrize(
    ("accuracies", "rounds"),
    [
        pytest.param([0.95, 0.5, 0.89], 2, id="the untrained model does not count"),
        pytest.param([10.0, 50.0, 88.0, 89.5], 3, id="percent"),
        pytest.param([0.1, np.nan, float(np.float32(0.89))], 2, id="NaN, then 32 bits"),
        pytest.param([0.1] * ROUNDS + [0.9], ROUNDS, id="the last round"),
    ],
)
def test_the_round_in_which_the_target_is_reached(run, accuracies, rounds):
    done, observer = run(lambda grid: start(grid, accuracies))
    assert (done, observer.reached_target) == (rounds, True)


def test_a_target_that_is_not_reached_is_a_warning(run):
    rounds, observer = run(lambda grid: start(grid, [0.1, 0.5, 0.8, 0.7, 0.6, 0.6, 0.6]))
    assert (rounds, observer.reached_target) == (ROUNDS, False)
    assert observer.warnings() == [
        "the target of 89% was not reached: the best was 80%, in round 2"
    ]


def test_the_servers_evaluation_outranks_the_devices(run):
    def main(grid):
        def evaluate(round, _):
            return MetricRecord({"accuracy": round / 10})

        # The devices report 25% from the first round on.
        strategy.FedAvg().start(grid, ArrayRecord(ZEROS), ROUNDS, evaluate_fn=evaluate)

    assert run(main, "20%")[0] == 2


def test_a_loop_of_the_apps_own_is_stopped_though_it_catches_errors(run):
    def main(grid):
        for round in range(1, ROUNDS + 1):
            with contextlib.suppress(Exception):
                start(grid, [(round - 1) * 0.3, round * 0.3], rounds=1)

    rounds, observer = run(main)
    assert (rounds, observer.reached_target) == (3, True) and observer.model


def test_flowers_older_api(run):
    def server_fn(_):
        chosen = older.FedAvg(
            initial_parameters=ndarrays_to_parameters([np.zeros(4)]),
            evaluate_fn=lambda round, *_: (1.0, {"accuracy": round * 0.3}),
        )
        return ServerAppComponents(strategy=chosen, config=ServerConfig(ROUNDS))

    rounds, observer = run(ServerApp(server_fn=server_fn), clients=VARIED_APP, client="older")
    assert (rounds, observer.reached_target) == (3, True)
    fixed_point = np.average([1, 2, 3], weights=[11, 12, 13])
    assert observer.model.to_numpy_ndarrays()[0] == pytest.approx(fixed_point * (1 - 0.5**3))


def no_strategy(grid):
    for round in range(1, ROUNDS + 1):
        messages = list(
            strategy.FedAvg().configure_train(round, ArrayRecord(ZEROS), ConfigRecord(), grid)
        )
        with contextlib.suppress(Exception):
            grid.send_and_receive(messages)
            grid.send_and_receive(messages)


@pytest.mark.parametrize(
    ("main", "advice"),
    [
        (lambda grid: start(grid, [0.5] * 9, key="f1"), "accuracy_key .* one of: f1"),
        (lambda grid: start(grid, [0.5] * 9, rounds=1, key="f1"), "one of: f1"),
        (no_strategy, "evaluate the model and report one, or leave the target out"),
    ],
)
def test_an_app_that_reports_no_accuracy_is_refused_after_one_round(run, main, advice):
    with pytest.raises(InputError, match=f"the target of 89% needs an accuracy.*{advice}"):
        run(main)
    assert sum(run.trained) == 1


@pytest.mark.parametrize("target", ["89", "0", "-5%", "101%", "high", "nan"])
def test_a_target_that_is_no_accuracy_is_refused_by_name(tmp_path, target):
    scenario = write_tiny_scenario(tmp_path / "scenario.toml")
    arguments = ["run", TINY_APP, "--scenario", scenario, f"--target={target}", "--insecure"]
    assert call(*arguments, status=2).stderr.startswith("error: --target: ")


def test_a_real_run_completes_at_its_target_also_when_it_is_resumed(tmp_path):
    ids, config = IDS[:2], {"min-nodes": 2}
    scenario = write_tiny_scenario(tmp_path / "scenario.toml", ids, rounds=30, period=0.3)
    with Cluster(tmp_path, scenario) as cluster:
        # The accuracy tends to 67.7%, and passes 66% after some rounds.
        whole = cluster.start(ids).run("--target", "66%", config=config)
        cut = cluster.start_run("--target", "66%", config=config)
        cluster.wait_for_round(cut, 1)
        cut.kill()
        cut.wait()
        resumed = cluster.run("--resume")
    *earlier, last = [round["accuracy"] for round in whole["rounds"]]
    assert max(earlier) < 0.66 <= last and whole["rounds_completed"] < 10
    for result in (whole, resumed):
        assert (result["ended"], result["rounds_completed"]) == ("target", len(earlier) + 1)
    assert whole["warnings"] == []
    assert np.array_equal(saved_weights(whole)["0"], saved_weights(resumed)["0"])
    listed = json.loads(call("runs", cluster.state, "--json").stdout)["runs"]
    assert [(run["state"], run["ended"]) for run in listed] == [("completed", "target")] * 2
