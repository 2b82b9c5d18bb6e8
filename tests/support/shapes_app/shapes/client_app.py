"""Each device moves the weights half way to a target of its own. The message says what else."""

import json
import time
from pathlib import Path

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.client import Client, NumPyClient
from flwr.client import mod as older_mods
from flwr.clientapp import ClientApp, mod
from flwr.common import Code, FitRes, Parameters, Status


def step(weights, place):
    with np.errstate(invalid="ignore"):
        moved = (weights + place**2 + 1) / 2
    return np.where(np.isinf(weights), weights, moved)


def trees(count, place):
    model = {
        "gbtree_model_param": {"num_trees": str(count), "num_parallel_tree": "1"},
        "iteration_indptr": list(range(count + 1)),
        "tree_info": [0] * count,
        "trees": [{"id": number, "grown_by": place} for number in range(count)],
    }
    return json.dumps({"learner": {"gradient_booster": {"model": model}}}).encode()


class Older(NumPyClient):
    def __init__(self, place):
        self.place = place

    def fit(self, parameters, config):
        if config.get("dropout") == self.place:
            raise RuntimeError("this device drops out")
        weights = step(parameters[0], self.place)
        if config.get("nan") == self.place:
            weights = weights * np.nan
        return [weights], 10 + self.place, {"dpfedavg_norm_bit": True}

    def evaluate(self, parameters, config):
        return 1.0, 10, {}


class Raw(Client):
    def __init__(self, place):
        self.place = place

    def fit(self, ins):
        if ins.config["raw"] == "trees":
            tensor = trees(1, self.place)
        else:
            weights = np.frombuffer(ins.parameters.tensors[0], np.float32)
            tensor = step(weights, self.place).tobytes()
        return FitRes(Status(Code.OK, ""), Parameters([tensor], ""), 10 + self.place, {})


def by_message(message, context, call_next):
    """One ClientApp serves every case, so the mods are chosen by what has come."""
    if "secaggplus_configs" in message.content:
        return older_mods.secaggplus_mod(message, context, older)
    if "fitins.config" in message.content:
        config, mods, call_next = message.content["fitins.config"], older_mods, older
    else:
        config, mods = message.content.get("config", {}), mod
    if "raw" in config:
        return raw(message, context)
    if "clipping" in config:
        return getattr(mods, f"{config['clipping']}clipping_mod")(message, context, call_next)
    return call_next(message, context)


older = ClientApp(client_fn=lambda context: Older(context.node_config["partition-id"]).to_client())
raw = ClientApp(client_fn=lambda context: Raw(context.node_config["partition-id"]))
app = ClientApp(mods=[by_message])


@app.train()
def train(message, context):
    place, config = context.node_config["partition-id"], message.content.get("config", {})
    (weights,) = message.content["arrays"].to_numpy_ndarrays()
    if "trees" in config:
        weights = np.frombuffer(trees(1 + place * config["trees"], place), np.uint8)
    else:
        weights = step(weights, place)
    if config.get("nan") == place:
        weights = weights * np.nan
    if config.get("short") == place:
        weights = weights[1:]
    if config.get("raise"):
        raise RuntimeError("the data is missing")
    if config.get("slow") == place:
        while not Path(config["until"]).exists():
            time.sleep(0.02)
    calls = context.state.get("calls", {}).get("count", 0) + 1
    context.state["calls"] = ConfigRecord({"count": calls})
    if "log" in config:
        with Path(config["log"]).open("a") as log:
            print(place, file=log)
    metrics = MetricRecord({"num-examples": 10 + place, "train_loss": 1.0 + place, "calls": calls})
    return Message(
        RecordDict({"arrays": ArrayRecord([weights]), "metrics": metrics}), reply_to=message
    )


@app.train("own_format")
def own_format(message, context):
    place = context.node_config["partition-id"]
    arrays = {
        "sparse": Array("mine", (place,), "numpy.ndarray", b"not NumPy's" * (place + 1)),
        f"bounds-{place}": Array(np.array([-np.inf, np.nan, place])),
    }
    content = {"arrays": ArrayRecord(arrays), "metrics": MetricRecord({"num-examples": -1})}
    return Message(RecordDict(content), reply_to=message)


@app.query()
def query(message, context):
    place = context.node_config["partition-id"]
    content = {
        "about": MetricRecord(
            {"place": place, "calls": context.state.get("calls", {}).get("count", 0)}
        ),
        "histogram": ArrayRecord([np.array([np.nan, *range(place + 1)])]),
    }
    return Message(RecordDict(content), reply_to=message)
