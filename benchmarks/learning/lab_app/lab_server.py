"""FedAvg, with a test on held-out digits after each round."""

from importlib import import_module
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    inputs, labels = (np.load(Path(str(config["data"]), f"{n}-test.npy")) for n in "xy")
    model = import_module(str(config["model"])).Model

    def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord:
        return MetricRecord({"accuracy": float((model(arrays).classify(inputs) == labels).mean())})

    FedAvg(fraction_evaluate=0.0).start(
        grid, model().arrays(), num_rounds=int(config["num-server-rounds"]), evaluate_fn=evaluate
    )
