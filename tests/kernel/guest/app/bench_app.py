"""Adds one to each weight. It notes who trains, and waits for as long as the file HOLD exists."""

import os
import time
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

HOLD = Path("/opt/fedjoule/hold")
server, client = ServerApp(), ClientApp()


@server.main()
def main(grid, context):
    strategy = FedAvg(fraction_evaluate=0, min_train_nodes=1, min_available_nodes=1)
    strategy.start(grid, ArrayRecord([np.zeros(20_000)]), context.run_config["num-server-rounds"])


@client.train()
def train(message, context):
    (Path.home() / "uid").write_text(str(os.getuid()))
    while HOLD.exists():
        time.sleep(0.5)
    (weights,) = message.content["arrays"].to_numpy_ndarrays()
    content = {"arrays": ArrayRecord([weights + 1]), "metrics": MetricRecord({"num-examples": 100})}
    return Message(RecordDict(content), reply_to=message)
