"""An ordinary client: epochs of minibatches. The benchmark wraps its loader for a second copy."""

from importlib import import_module
from pathlib import Path

import numpy as np
from flwr.app import Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

BATCH_SIZE = 50

app = ClientApp()


@app.train()
def train(message: Message, context: Context) -> Message:
    config, part = context.run_config, context.node_config["partition-id"]
    inputs, labels = (np.load(Path(str(config["data"]), f"{n}-{part}.npy")) for n in "xy")
    model = import_module(str(config["model"])).Model(message.content["arrays"])
    for _ in range(int(config["local-epochs"])):
        order = np.random.permutation(len(labels))  # noqa: NPY002 - the run seeds it
        loader = np.array_split(order, max(len(order) // BATCH_SIZE, 1))
        for rows in loader:
            model.step(inputs[rows], labels[rows])
    metrics = MetricRecord({"num-examples": len(labels)})
    return Message(RecordDict({"arrays": model.arrays(), "metrics": metrics}), reply_to=message)
