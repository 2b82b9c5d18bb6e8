"""A case for each strategy that Flower ships, in both of its APIs, and for secure aggregation."""

import inspect
import io
import json
from functools import partial

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, RecordDict
from flwr.common import Context, Parameters, ndarrays_to_parameters
from flwr.server import LegacyContext, ServerConfig
from flwr.server import strategy as older
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow, SecAggWorkflow
from flwr.serverapp import strategy as newer

from shapes.control_flow import model, weights_in

ROUNDS = 2
# An abstract base, the base of three others, and one that indexes `Parameters`, which Flower's own
# runtime cannot run either.
NOT_PLAYED = (
    {"Strategy", "Result"},
    {"Strategy", "FedOpt", "FedXgbNnAvg"},
)
RAW = {"FedAvgAndroid", "FedXgbBagging", "FedXgbCyclic"}
OPTIONS = {
    "fraction_evaluate": 0.0,
    "min_evaluate_clients": 0,
    "client_learning_rate": 0.1,
    "noise_multiplier": 0.01,
    "clipping_norm": 0.5,
    "clip_norm": 0.5,
    "clipped_count_stddev": 0.01,
    "num_sampled_clients": 3,
    "server_momentum": 0.5,
    "proximal_mu": 0.1,
    "num_nodes_to_select": 2,
    "min_fit_clients": 3,
    "min_available_clients": 3,
}


def build(api, name, **more):
    kind = getattr(api, name)
    given = OPTIONS | more
    if "strategy" in (takes := inspect.signature(kind).parameters):
        given["strategy"] = build(api, "FedAvg", **more)
    chosen = {key: value for key, value in given.items() if key in takes}
    return kind(**chosen, **({"to_keep": 0} if kind is older.Bulyan else {}))


def config_for(name):
    if "ClientSide" in name:
        return {"clipping": "fixed" if "Fixed" in name else "adaptive"}
    return {}


def play(name, grid, context, rounds=ROUNDS):
    config = ConfigRecord(config_for(name))
    return weights_in(build(newer, name).start(grid, model(), rounds, train_config=config))


def play_trees(name, grid, context):
    """Cyclic training goes by the nodes' ids, so only the count of trees is told."""
    config = ConfigRecord({"trees": 0})
    empty = ArrayRecord([np.frombuffer(b"", np.uint8)])
    result = build(newer, name).start(grid, empty, ROUNDS, train_config=config)
    return trees_in(weights_in(result).tobytes())


def trees_in(booster):
    trees = json.loads(booster)["learner"]["gradient_booster"]["model"]["trees"]
    return [len(trees), *(sorted(tree["grown_by"] for tree in trees) if len(trees) > 1 else [])]


class Checkpointing(older.FedAvg):
    def aggregate_fit(self, server_round, results, failures):
        return super().aggregate_fit(server_round, results, failures)


def play_older(name, grid, context, fit_workflow=None, rounds=ROUNDS, **config):
    more = {
        "initial_parameters": ndarrays_to_parameters(model().to_numpy_ndarrays()),
        "on_fit_config_fn": lambda _: config_for(name) | config,
        "evaluate_fn": lambda *_: (1.0, {}),
    }
    is_flowers = name != "Checkpointing"
    strategy = (
        build(older, name, **more) if is_flowers else Checkpointing(fraction_evaluate=0, **more)
    )
    return np.load(io.BytesIO(last_tensor(strategy, grid, context, rounds, fit_workflow)))


def play_raw(name, grid, context):
    """These strategies' tensors are bytes in a format of their own."""
    is_trees = "Xgb" in name
    first = b"" if is_trees else np.arange(4, dtype=np.float32).tobytes()
    strategy = getattr(older, name)(
        fraction_evaluate=0,
        min_evaluate_clients=0,
        min_fit_clients=3,
        min_available_clients=3,
        initial_parameters=Parameters([first] if first else [], ""),
        on_fit_config_fn=lambda _: {"raw": "trees" if is_trees else "floats"},
    )
    # Only the first round's sums are exact in 32 bits, whatever their order.
    tensor = last_tensor(strategy, grid, context, ROUNDS if is_trees else 1)
    return trees_in(tensor) if is_trees else np.frombuffer(tensor, np.float32)


def last_tensor(strategy, grid, context, rounds, fit_workflow=None):
    fresh = Context(context.run_id, context.node_id, {}, RecordDict(), {})
    legacy = LegacyContext(fresh, ServerConfig(rounds), strategy)
    DefaultWorkflow(fit_workflow)(grid, legacy)
    (array,) = legacy.state["parameters"].values()
    return array.data


def play_krum(play_it, grid, context):
    """Of three updates, the nearest two tie. This is the distance from half way between them."""
    return np.abs(play_it("Krum", grid, context, rounds=1) - (np.arange(4) + 1.5) / 2)


def secure(workflow, **config):
    return partial(play_older, "FedAvg", fit_workflow=workflow, rounds=3, **config)


SHIPPED = {
    **{
        name: partial(play_trees if "Xgb" in name else play, name)
        for name in newer.__all__
        if name not in NOT_PLAYED[0]
    },
    **{
        f"older.{name}": partial(play_raw if name in RAW else play_older, name)
        for name in older.__all__
        if name not in NOT_PLAYED[1]
    },
}
CASES = SHIPPED | {
    "Krum": partial(play_krum, play),
    "older.Krum": partial(play_krum, play_older),
    "secagg": secure(SecAggWorkflow(2)),
    "secagg_plus": secure(SecAggPlusWorkflow(3, 2)),
    "secagg_plus_with_a_dropout": secure(SecAggPlusWorkflow(3, 2), dropout=1),
    "nan_under_an_older_subclass": partial(play_older, "Checkpointing", rounds=1, nan=2),
}
