"""A stopped run keeps the model of its last whole round, however its ServerApp is written."""

import contextlib
import sys

import numpy as np
import pytest
from flwr.app import ArrayRecord, ConfigRecord, Message, RecordDict
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig
from flwr.server import strategy as older
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

import fedjoule
from fedjoule._errors import RunStoppedError
from fedjoule_compat._flower import FlowerApp
from fedjoule_compat._sources import forget_modules
from fedjoule_runner._training import LocalSession, RunOptions, new_run_request, play
from support.cluster import IDS, TINY_APP, write_tiny_scenario

VARIED_APP = TINY_APP.parent / "varied_app"
ZEROS = [np.zeros(4)]


def one_start(grid, rounds):
    # What follows `start` in an app must find a model to save.
    assert FedAvg().start(grid, ArrayRecord(ZEROS), rounds).arrays


def a_start_for_each_round(grid, rounds):
    arrays = ArrayRecord(ZEROS)
    for _ in range(rounds):
        arrays = FedAvg().start(grid, arrays, 1).arrays
        assert arrays


def no_strategy_and_errors_swallowed(grid, rounds):
    arrays = ArrayRecord(ZEROS)
    for number in range(1, rounds + 1):
        content = RecordDict({"arrays": arrays, "config": ConfigRecord({"server-round": number})})
        with contextlib.suppress(Exception):
            replies = grid.send_and_receive(
                Message(content, n, "train") for n in grid.get_node_ids()
            )
            arrays = next(iter(replies)).content["arrays"]
    return arrays


def pushes(grid, rounds):
    strategy, arrays = FedAvg(), ArrayRecord(ZEROS)
    for number in range(1, rounds + 1):
        ids = grid.push_messages(strategy.configure_train(number, arrays, ConfigRecord(), grid))
        arrays, _ = strategy.aggregate_train(number, grid.pull_messages(ids))


def older_api(rounds):
    def server_fn(_):
        chosen = older.FedAvg(initial_parameters=ndarrays_to_parameters(ZEROS))
        return ServerAppComponents(strategy=chosen, config=ServerConfig(rounds))

    return ServerApp(server_fn=server_fn)


@pytest.fixture
def model_of(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    scenario = fedjoule.load_scenario(write_tiny_scenario(tmp_path / "scenario.toml"))

    def model_of(main, rounds, stop_after=None, at_once=False):
        """As the orchestrator does, refuse the next round, or with `at_once` all that follows."""
        folder, returned = FlowerApp(VARIED_APP), []
        (app := ServerApp()).main()(lambda grid, _: returned.append(main(grid, rounds)))
        options = RunOptions(run_config={"client": "older" if main is older_api else "modern"})
        session = LocalSession(folder, IDS, new_run_request(folder, scenario, options), print)
        exchange, trained = session.exchange, []

        def refusing(*arguments, is_training):
            if sum(trained) == stop_after and (is_training or at_once):
                raise RunStoppedError("stopped")
            trained.append(is_training)
            return exchange(*arguments, is_training=is_training)

        session.exchange = refusing
        observer = play(older_api(rounds) if main is older_api else app, session)
        assert observer.was_stopped == bool(stop_after)
        assert observer.rounds == (stop_after or rounds)
        return (observer.model or returned[0]).to_numpy_ndarrays()[0].tolist()

    yield model_of
    forget_modules(VARIED_APP, list(sys.modules))
    sys.modules.pop("varied", None)


@pytest.mark.parametrize(
    "main", [one_start, a_start_for_each_round, no_strategy_and_errors_swallowed, pushes, older_api]
)
def test_the_model_is_that_of_a_run_with_as_many_rounds(model_of, main):
    two_rounds = model_of(main, 2)
    assert two_rounds != model_of(main, 1)
    assert model_of(main, 9, stop_after=2) == two_rounds
    assert model_of(main, 9, stop_after=2, at_once=True) == two_rounds
