"""ServerApps on Flower's older API. A test names one of them in its copy of the manifest."""

import numpy as np
from flwr.server import Server, ServerAppComponents, ServerConfig, strategy
from flwr.server.client_manager import SimpleClientManager
from flwr.serverapp import ServerApp


def mean_accuracy(results):
    counts, metrics = zip(*results, strict=True)
    return {"accuracy": np.average([each["accuracy"] for each in metrics], weights=counts)}


class OwnLoop(Server):
    def fit(self, num_rounds, timeout):
        raise NotImplementedError


def server_fn(context):
    case = context.run_config["case"]
    config = ServerConfig(num_rounds=context.run_config["num-server-rounds"], round_timeout=60)
    if case == "OwnLoop":
        return ServerAppComponents(OwnLoop(client_manager=SimpleClientManager()), config)
    chosen = strategy.FedAvg(evaluate_metrics_aggregation_fn=mean_accuracy)
    if case == "central":
        chosen = strategy.FedAvg(evaluate_fn=lambda *_: (1.0, {"acc": np.float32(0.75)}))
    elif case == "private":
        chosen = strategy.DifferentialPrivacyClientSideFixedClipping(chosen, 0.001, 0.1, 3)
    elif case == "too-few":
        chosen.min_available_clients = 4
    return ServerAppComponents(strategy=chosen, config=config)


app = ServerApp(server_fn=server_fn)
