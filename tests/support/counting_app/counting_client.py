"""A device adds what it did to its own row of the model: batches, and its config's `bonus`."""

from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

import fedjoule

app = ClientApp()


@app.train()
def train(message, context):
    (model,) = message.content["arrays"].to_numpy_ndarrays()
    style, epochs = context.run_config["style"], context.run_config["local-epochs"]
    metrics, row = {"num-examples": 1}, model[context.node_config["partition-id"]]
    if style == "half":
        epochs = metrics["local-epochs"] = epochs // 2
    for _ in range(epochs):
        for _ in fedjoule.batches(range(10)) if style == "batches" else range(10):
            row[0] += 1
    row[1] += message.content["config"].get("bonus", 0)
    content = {"arrays": ArrayRecord([model]), "metrics": MetricRecord(metrics)}
    return Message(RecordDict(content), reply_to=message)
