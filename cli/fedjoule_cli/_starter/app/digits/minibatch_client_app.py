"""What each device does in a round: epochs of minibatches on its share of the digits."""

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

import fedjoule

from . import data, network

BATCH_SIZE = 50

# Read on import, so that the first round takes no longer than the others.
data.load_table()

app = ClientApp()


@app.train()
def train(message: Message, context: Context) -> Message:
    images, labels = data.partition(
        int(context.node_config.get("partition-id", 0)),
        int(context.node_config.get("num-partitions", 1)),
    )
    weights = message.content.array_records["arrays"].to_numpy_ndarrays()
    learning_rate, losses = float(context.run_config["learning-rate"]), []
    for _ in range(int(context.run_config["local-epochs"])):
        order = np.random.permutation(len(labels))  # noqa: NPY002 - `run` seeds it
        loader = np.array_split(order, max(len(order) // BATCH_SIZE, 1))
        # The one line that knows of fedjoule: it lets a device be given part of an epoch.
        for rows in fedjoule.batches(loader):
            batch = data.Digits(images[rows], labels[rows])
            losses.append(network.descend(weights, batch, learning_rate))
    metrics = MetricRecord({"num-examples": len(labels), "train_loss": float(np.mean(losses))})
    content = RecordDict({"arrays": ArrayRecord(weights), "metrics": metrics})
    return Message(content, reply_to=message)
