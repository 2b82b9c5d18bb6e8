import numpy as np
from flwr.app import ArrayRecord, MetricRecord
from flwr.serverapp import ServerApp, strategy

app = ServerApp()


@app.main()
def main(grid, context):
    config = context.run_config
    fault = config["server-fault"]

    def evaluate(server_round, arrays):
        if fault == "raise" and server_round == 1:
            raise RuntimeError("the test set is missing")
        loss = float(abs(arrays.to_numpy_ndarrays()[0][0] - 1))
        return MetricRecord({"accuracy": 1 / (1 + loss), "loss": loss})

    initial = np.zeros(config["weights"], np.float32)
    if fault == "wavy-start":
        initial += np.sin(np.arange(initial.size))
    print("a line that the app prints")
    getattr(strategy, config["strategy"])(
        fraction_train=config["fraction-train"],
        fraction_evaluate=config["fraction-evaluate"],
        min_train_nodes=config["min-nodes"],
        min_evaluate_nodes=config["min-nodes"],
        min_available_nodes=config["min-nodes"],
    ).start(
        grid=grid,
        initial_arrays=ArrayRecord([initial]),
        num_rounds=config["num-server-rounds"],
        evaluate_fn=evaluate,
    )
