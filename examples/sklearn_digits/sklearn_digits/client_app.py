"""Each device trains on its share of the digits."""

from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from . import task

app = ClientApp()


@app.train()
def train(message: Message, context: Context) -> Message:
    node, config = context.node_config, context.run_config
    images, labels = task.partition(int(node["partition-id"]), int(node["num-partitions"]))
    received = message.content.array_records["arrays"].to_numpy_ndarrays()
    model = task.make_model(float(config["learning-rate"]), received)
    for _ in range(int(config["local-epochs"])):
        model.partial_fit(images, labels)
    reply = RecordDict({"arrays": ArrayRecord(task.weights_of(model))})
    reply["metrics"] = MetricRecord({"num-examples": len(labels)})
    return Message(reply, reply_to=message)
