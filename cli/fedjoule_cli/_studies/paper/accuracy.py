"""Accuracy against rounds, from federated training in one process."""

from collections.abc import Iterator
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import NamedTuple

import numpy as np
from flwr.app import ArrayRecord, MetricRecord, RecordDict

from fedjoule import InputError
from fedjoule._planning import Record
from fedjoule_cli._starter.app.digits import data
from fedjoule_compat._server_app import aggregate_arrayrecords

DEVICES = 3


class Training(NamedTuple):
    """How the accuracy figure is trained. `samples` is for each device."""

    cnn: bool
    samples: int
    learning_rate: float
    max_rounds: int
    seed: int


def load_network(cnn: bool) -> ModuleType:
    """A module with `initial_weights`, `train` and `evaluate`."""
    if not cnn:
        return import_module("fedjoule_cli._starter.app.digits.network")
    if find_spec("torch") is None:
        raise InputError("--cnn needs PyTorch, which is not installed: pip install torch")
    return import_module("fedjoule_cli._studies.paper.cnn")


def train_federated(training: Training, rounds: int, local_steps: int) -> Iterator[Record]:
    """A record for the initial model, and one after each round of FedAvg."""
    network, samples = load_network(training.cnn), training.samples
    shares = [data.partition(index, DEVICES) for index in range(DEVICES)]
    shares = [data.Digits(share.images[:samples], share.labels[:samples]) for share in shares]
    held_out = data.held_out()
    np.random.seed(training.seed)  # noqa: NPY002
    model = ArrayRecord(network.initial_weights())
    for done in range(rounds + 1):
        if done:
            replies = [
                _reply(network, model, share, local_steps, training.learning_rate)
                for share in shares
            ]
            model = aggregate_arrayrecords(replies, "num-examples")
        weights = model.to_numpy_ndarrays()
        on_shares = [network.evaluate(weights, share)[1] for share in shares]
        yield {
            "series": f"N = {local_steps}",
            "local_steps": local_steps,
            "rounds": done,
            "training_accuracy": float(np.mean(on_shares)),
            "held_out_accuracy": network.evaluate(weights, held_out)[1],
        }


def _reply(
    network: ModuleType, model: ArrayRecord, share: data.Digits, steps: int, learning_rate: float
) -> RecordDict:
    weights = model.to_numpy_ndarrays()
    with np.errstate(all="ignore"):
        loss = network.train(weights, share, steps, learning_rate)
    if not np.isfinite(loss):
        raise InputError(f"training diverged at --learning-rate {learning_rate:g}. Lower it.")
    metrics = MetricRecord({"num-examples": len(share.labels)})
    return RecordDict({"arrays": ArrayRecord(weights), "metrics": metrics})
