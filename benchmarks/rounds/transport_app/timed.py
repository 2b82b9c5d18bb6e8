"""FedAvg with next to no training. It prints how long each whole round took."""

import json
import time
from itertools import pairwise

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

client = ClientApp()
server = ServerApp()


@client.train()
def train(message: Message, context: Context) -> Message:
    arrays = message.content["arrays"].to_numpy_ndarrays()
    for weights in arrays:
        # Each update differs throughout, since a SuperLink moves equal pieces only once.
        weights += (context.node_id % 9973 + 1) / 9973
    content = {"arrays": ArrayRecord(arrays), "metrics": MetricRecord({"num-examples": 1})}
    return Message(RecordDict(content), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    config, times = context.run_config, []
    devices = config["devices"]
    random, layers = np.random.default_rng(0), config["layers"]
    model = ArrayRecord(
        [random.random(config["weights"] // layers, np.float32) for _ in range(layers)]
    )
    result = FedAvg(
        fraction_evaluate=0, min_train_nodes=devices, min_available_nodes=devices
    ).start(
        grid=grid,
        initial_arrays=model,
        num_rounds=config["num-server-rounds"],
        evaluate_fn=lambda *_: times.append(time.perf_counter()),
    )
    assert len(result.train_metrics_clientapp) == config["num-server-rounds"]
    # As one string, since another thread writes to the same log.
    print(f"round seconds: {json.dumps([end - start for start, end in pairwise(times)])}")
