"""Each device pulls the weights towards a target of its own, with some seeded noise."""

import os
import time

import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

import fedjoule

app = ClientApp()


@app.train()
def train(message, context):
    place, config = context.node_config.get("partition-id", 0), context.run_config
    (weights,) = message.content["arrays"].to_numpy_ndarrays()
    noise = np.random.normal(0, 0.01, min(weights.size, 1000))  # noqa: NPY002 - fedjoule seeds it
    weights = weights + 0.5 * (place - weights) + np.resize(noise, weights.size).astype(np.float32)
    for tenth in range(1, 10):
        fedjoule.progress(tenth / 10)
    arrays = ArrayRecord([weights])
    metrics = MetricRecord(
        {"num-examples": 10 + place, "train_loss": float(abs(weights[0] - place))}
    )
    if notes := os.environ.get("TINY_NOTES"):
        with open(notes, "a") as file:  # noqa: PTH123
            print(place, message.content["config"]["server-round"], file=file)
    is_faulty = str(place) in config["faulty"].split()
    if is_faulty and message.content["config"]["server-round"] >= config["fault-from-round"]:
        _misbehave(config["fault"], arrays, metrics, weights)
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)


@app.evaluate()
def evaluate(message, context):
    metrics = MetricRecord({"num-examples": 10, "eval_acc": 0.25, "eval_loss": 2.0})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)


def _misbehave(fault, arrays, metrics, weights):
    match fault:
        case "raise":
            raise RuntimeError("the data is missing")
        case "crash":
            os._exit(9)
        case "slow" | "hang":
            time.sleep({"slow": 3, "hang": 600}[fault])
        case "nan":
            arrays["0"] = Array(weights * np.nan)
        case "shape":
            arrays["0"] = Array(weights[1:])
        case "complex":
            arrays["0"] = Array(weights.astype(np.complex64))
        case "gradient":
            arrays["0"] = Array(weights / 10)
        case "weightless":
            metrics["num-examples"] = 0
        case "garbage":
            arrays["0"] = Array("float32", weights.shape, "numpy.ndarray", b"not an array")
        case "huge":
            arrays["0"] = Array(np.zeros(70 * 2**20 // 4, np.float32))
        case "metrics":
            del metrics["num-examples"]
