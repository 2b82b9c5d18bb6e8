"""What the server does: FedAvg, with a test on held-out digits after each round."""

from flwr.app import ArrayRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from . import data, network

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    held_out = data.held_out()

    def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord:
        loss, accuracy = network.evaluate(arrays.to_numpy_ndarrays(), held_out)
        return MetricRecord({"accuracy": accuracy, "loss": loss})

    # Evaluating on the devices would cost them a second message each round.
    strategy = FedAvg(fraction_evaluate=0.0, min_train_nodes=1, min_available_nodes=1)
    strategy.start(
        grid=grid,
        initial_arrays=ArrayRecord(network.initial_weights()),
        num_rounds=int(context.run_config["num-server-rounds"]),
        evaluate_fn=evaluate,
    )
