import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

server = ServerApp()
client = ClientApp()


@server.main()
def main(grid, context):
    FedAvg(fraction_evaluate=0).start(
        grid,
        ArrayRecord([np.zeros(4)]),
        context.run_config["num-server-rounds"],
        evaluate_fn=lambda _, arrays: MetricRecord(
            {"accuracy": float(arrays["0"].numpy()[0]) / 10}
        ),
    )


@client.train()
def train(message, context):
    arrays = ArrayRecord([message.content["arrays"]["0"].numpy() + 1])
    metrics = MetricRecord({"num-examples": 100})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)
