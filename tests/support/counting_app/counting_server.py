"""The strategy adds the devices' changes up, so each row of the model is one device's record."""

import numpy as np
from flwr.app import ArrayRecord
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

app = ServerApp()
START = -np.arange(1, 301, dtype=np.float64).reshape(3, 100) / 300


class Sum(FedAvg):
    model = START

    def aggregate_train(self, server_round, replies):
        models = [reply.content["arrays"].to_numpy_ndarrays()[0] for reply in replies]
        self.model = self.model + sum(model - self.model for model in models)
        return ArrayRecord([self.model]), None


@app.main()
def main(grid, context):
    rounds = context.run_config["num-server-rounds"]
    Sum(fraction_evaluate=0.0).start(grid, ArrayRecord([START]), num_rounds=rounds)
