"""What each device does in a round: train on its share of the digits."""

from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from . import data, network

# Read on import, so that the first round takes no longer than the others.
data.load_table()

app = ClientApp()


@app.train()
def train(message: Message, context: Context) -> Message:
    digits = data.partition(
        int(context.node_config.get("partition-id", 0)),
        int(context.node_config.get("num-partitions", 1)),
    )
    weights = message.content.array_records["arrays"].to_numpy_ndarrays()
    loss = network.train(
        weights,
        digits,
        steps=int(context.run_config["local-epochs"]),
        learning_rate=float(context.run_config["learning-rate"]),
    )
    metrics = MetricRecord({"num-examples": len(digits.labels), "train_loss": loss})
    content = RecordDict({"arrays": ArrayRecord(weights), "metrics": metrics})
    return Message(content, reply_to=message)
