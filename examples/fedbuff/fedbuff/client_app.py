"""A device trains on its share of the digits, as it would under FedAvg."""

from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from fedbuff import task

app = ClientApp()


@app.train()
def train(message: Message, context: Context) -> Message:
    node, config = context.node_config, context.run_config
    digits = task.partition(node["partition-id"], node["num-partitions"])
    weights = message.content["arrays"].to_numpy_ndarrays()
    task.train(weights, digits, config["local-epochs"], config["learning-rate"])
    metrics = MetricRecord({"num-examples": len(digits[1])})
    return Message(
        RecordDict({"arrays": ArrayRecord(weights), "metrics": metrics}), reply_to=message
    )
