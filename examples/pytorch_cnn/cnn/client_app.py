"""What each device does: train on its digits, and evaluate on those that it held out."""

from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from torch.utils.data import DataLoader

from cnn import task

app = ClientApp()


@app.train()
def train(message: Message, context: Context) -> Message:
    net, (batches, _) = _received_net(message), _own_data(context)
    epochs, learning_rate = context.run_config["local-epochs"], message.content["config"]["lr"]
    loss = task.train(net, batches, epochs, learning_rate)
    metrics = MetricRecord({"train_loss": loss, "num-examples": len(batches.dataset)})
    content = RecordDict({"arrays": ArrayRecord(net.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    _, batches = _own_data(context)
    loss, accuracy = task.test(_received_net(message), batches)
    metrics = {"eval_loss": loss, "eval_acc": accuracy, "num-examples": len(batches.dataset)}
    return Message(RecordDict({"metrics": MetricRecord(metrics)}), reply_to=message)


def _received_net(message: Message) -> task.Net:
    net = task.Net()
    net.load_state_dict(message.content["arrays"].to_torch_state_dict())
    return net


def _own_data(context: Context) -> tuple[DataLoader, DataLoader]:
    node, run = context.node_config, context.run_config
    return task.load_data(
        node["partition-id"], node["num-partitions"], run["batch-size"], run["max-examples"]
    )
