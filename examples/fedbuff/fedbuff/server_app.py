"""The server tests each new model on held-out digits."""

from flwr.app import ArrayRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp

from fedbuff import task
from fedbuff.strategy import FedBuff

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config, digits = context.run_config, task.held_out()

    def evaluate(version: int, arrays: ArrayRecord) -> MetricRecord:
        return MetricRecord({"accuracy": task.accuracy(arrays.to_numpy_ndarrays(), digits)})

    strategy = FedBuff(config["buffer-size"], config["server-learning-rate"])
    strategy.start(grid, ArrayRecord(task.initial_weights()), config["num-server-rounds"], evaluate)
