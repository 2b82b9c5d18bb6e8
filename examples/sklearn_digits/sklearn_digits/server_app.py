"""The server averages the devices' models, and tests the result after each round."""

from flwr.app import ArrayRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from . import task

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    learning_rate = float(context.run_config["learning-rate"])

    def test(server_round: int, arrays: ArrayRecord) -> MetricRecord:
        model = task.make_model(learning_rate, arrays.to_numpy_ndarrays())
        return MetricRecord({"accuracy": float(model.score(*task.held_out()))})

    FedAvg(fraction_evaluate=0.0).start(
        grid,
        ArrayRecord(task.weights_of(task.make_model(learning_rate))),
        num_rounds=int(context.run_config["num-server-rounds"]),
        evaluate_fn=test,
    )
