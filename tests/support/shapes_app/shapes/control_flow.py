"""The shapes of an app. Each returns numbers that do not depend on the nodes' ids."""

import time
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAvg

CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


def model(values=(0.0, 1.0, 2.0, 3.0)):
    return ArrayRecord([np.array(values)])


def weights_in(holder):
    record = holder.content["arrays"] if isinstance(holder, Message) else holder.arrays
    return record.to_numpy_ndarrays()[0]


def wait_for(grid, count):
    while len(list(grid.get_node_ids())) < count:
        time.sleep(0.1)


def task(node, arrays, kind="train", **config):
    return Message(RecordDict({"arrays": arrays, "config": ConfigRecord(config)}), node, kind)


def ask(grid):
    queries = [Message(RecordDict(), node, "query") for node in grid.get_node_ids()]
    return sorted(grid.send_and_receive(queries), key=lambda reply: reply.content["about"]["place"])


def fed_avg(grid, rounds, arrays=None, kind=FedAvg, config=(), **options):
    strategy, config = kind(fraction_evaluate=0.0), ConfigRecord(dict(config))
    return strategy.start(grid, arrays or model(), rounds, train_config=config, **options)


@case
def early_stop(grid, context):
    class ConvergedError(Exception):
        pass

    def evaluate(number, arrays):
        if number == 2:
            raise ConvergedError(arrays.to_numpy_ndarrays()[0])

    try:
        fed_avg(grid, 3, evaluate_fn=evaluate)
    except ConvergedError as stop:
        return stop.args[0]


@case
def more_rounds(grid, context):
    return weights_in(fed_avg(grid, 5))


@case
def start_twice(grid, context):
    return weights_in(fed_avg(grid, 1, fed_avg(grid, 2).arrays))


@case
def own_loop(grid, context):
    weights = model()
    for _ in range(5):
        replies = grid.send_and_receive([task(node, weights) for node in grid.get_node_ids()])
        weights = model(np.median([weights_in(reply) for reply in replies], axis=0))
    return weights.to_numpy_ndarrays()[0]


@case
def queries_only(grid, context):
    return np.concatenate([reply.content["histogram"]["0"].numpy() for reply in ask(grid)])


@case
def pushes_between_queries(grid, context):
    """Nothing is pulled, and yet each query finds the push before it done."""
    before = [reply.content["about"]["calls"] for reply in ask(grid)]
    grid.push_messages([task(node, model()) for node in grid.get_node_ids()])
    return np.subtract([reply.content["about"]["calls"] for reply in ask(grid)], before)


@case
def last_push(grid, context):
    log = f"{context.run_config['out']}.log"
    for _ in range(3):
        grid.push_messages([task(node, model(), log=log) for node in grid.get_node_ids()])
    return []


@case
def asynchronous(grid, context):
    """The first device answers only once the others' replies have been pulled."""
    flag = Path(f"{context.run_config['out']}.flag")
    nodes, replies = list(grid.get_node_ids()), []
    waiting = set(grid.push_messages([task(n, model(), slow=0, until=str(flag)) for n in nodes]))
    while waiting:
        for reply in grid.pull_messages(waiting):
            waiting.remove(reply.metadata.reply_to_message_id)
            replies.append(reply)
        if len(waiting) == 1:
            flag.touch()
        time.sleep(0.02)
    flag.unlink()
    return [weights_in(replies[-1]), sum(map(weights_in, replies))]


@case
def submodels(grid, context):
    class Widths(FedAvg):
        def configure_train(self, number, arrays, config, grid):
            (full,), nodes = arrays.to_numpy_ndarrays(), sorted(grid.get_node_ids())
            return [task(node, model(full[: 2 if node == nodes[0] else 4])) for node in nodes]

        def aggregate_train(self, number, replies):
            return model(sorted(len(weights_in(reply)) for reply in replies)), None

    return weights_in(fed_avg(grid, 1, kind=Widths))


@case
def own_format(grid, context):
    messages = [task(node, model(), "train.own_format") for node in grid.get_node_ids()]
    replies = grid.send_and_receive(messages)
    return sorted(len(reply.content["arrays"]["sparse"].data) for reply in replies)


@case
def infinite_mask(grid, context):
    return weights_in(fed_avg(grid, 2, model([0.0, -np.inf])))


@case
def short_timeout(grid, context):
    return weights_in(fed_avg(grid, 1, timeout=4))


# From here on, Flower would go wrong or wait for ever.


class Checkpointing(FedAvg):
    def aggregate_train(self, number, replies):
        return super().aggregate_train(number, replies)


@case
def nan_under_a_subclass(grid, context):
    return weights_in(fed_avg(grid, 1, kind=Checkpointing, config={"nan": 2}))


@case
def misshapen_under_a_subclass(grid, context):
    return weights_in(fed_avg(grid, 1, kind=Checkpointing, config={"short": 2}))


@case
def diverging(grid, context):
    class Diverges(FedAvg):
        def aggregate_train(self, number, replies):
            arrays, metrics = super().aggregate_train(number, replies)
            return (model([np.nan]) if number == 3 else arrays), metrics

    def evaluate(number, arrays):
        return MetricRecord({"accuracy": 0.9}) if number < 3 else None

    return weights_in(fed_avg(grid, 3, kind=Diverges, evaluate_fn=evaluate))


@case
def large_model(grid, context):
    return weights_in(fed_avg(grid, 3, model(np.zeros(4000))))[:1]


@case
def buffered(grid, context):
    """Eight updates for each device, from whichever come. Each goes to a log as it is pulled."""
    idle, under_way, left = sorted(grid.get_node_ids()), set(), 24
    with Path(f"{context.run_config['out']}.arrivals").open("w", buffering=1) as log:
        while under_way or left:
            under_way.update(grid.push_messages([task(node, model()) for node in idle[:left]]))
            idle, left = [], left - len(idle[:left])
            for reply in grid.pull_messages(under_way):
                under_way.remove(reply.metadata.reply_to_message_id)
                idle.append(reply.metadata.src_node_id)
                print(reply.metadata.src_node_id, reply.content["metrics"]["calls"], file=log)
    return []


@case
def pushing_for_ever(grid, context):
    while True:
        ids = [*grid.push_messages([task(n, model(), **{"raise": 1}) for n in grid.get_node_ids()])]
        while ids:
            for reply in grid.pull_messages(ids):
                ids.remove(reply.metadata.reply_to_message_id)
