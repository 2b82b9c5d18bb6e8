"""The ways in which people write a ServerApp on Flower's Message API."""

import json
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import ServerApp, strategy

app = ServerApp()


def zeros():
    return ArrayRecord([np.zeros(4)])


@app.lifespan()
def lifespan(context):
    context.state["notes"] = ConfigRecord({"entered": True})
    yield
    Path("lifespan.json").write_text(json.dumps(dict(context.state["notes"])))


@app.main()
def main(grid, context):
    case, rounds = context.run_config["case"], context.run_config["num-server-rounds"]
    context.state["notes"]["case"] = case
    if case in globals():
        globals()[case](grid, rounds)
    else:
        result = make_strategy(case).start(grid, zeros(), rounds)
        if result.arrays:
            np.save("final_model.npy", result.arrays.to_numpy_ndarrays()[0])


def make_strategy(name):
    kind = getattr(strategy, name)
    if "Fixed" in name:
        return kind(strategy.FedAvg(), 0.001, clipping_norm=0.1, num_sampled_clients=3)
    if "Adaptive" in name:
        return kind(strategy.FedAvg(), 0.001, num_sampled_clients=3, clipped_count_stddev=0.001)
    return kind(proximal_mu=1.0) if name == "FedProx" else kind()


class OwnStart(strategy.FedAvg):
    def start(self, grid, arrays, how_many):
        for number in range(1, how_many + 1):
            messages = self.configure_train(number, arrays, ConfigRecord(), grid)
            arrays, _ = self.aggregate_train(number, grid.send_and_receive(messages))
            messages = self.configure_evaluate(number, arrays, ConfigRecord(), grid)
            self.aggregate_evaluate(number, grid.send_and_receive(messages))


class PassesOn(strategy.FedAvg):
    def start(self, **keywords):
        return super().start(**keywords)


def own_start(grid, rounds):
    OwnStart().start(grid, zeros(), rounds)


def both_evaluations(grid, rounds):
    def evaluate(server_round, arrays):
        return MetricRecord({"testAccuracy": 0.75, "train_acc": 1.0})

    PassesOn().start(grid=grid, initial_arrays=zeros(), num_rounds=rounds, evaluate_fn=evaluate)


def pull(grid, id):
    while not (replies := list(grid.pull_messages([id]))):
        pass
    return replies[0]


def push_and_pull(grid, rounds):
    """One push for each node, and then two queries for each in one call."""
    fed_avg, arrays = strategy.FedAvg(), zeros()
    for number in range(1, rounds + 1):
        messages = fed_avg.configure_train(number, arrays, ConfigRecord(), grid)
        ids = [id for message in messages for id in grid.push_messages([message])]
        replies = [pull(grid, id) for id in ids]
        assert [reply.metadata.reply_to_message_id for reply in replies] == ids
        arrays, _ = fed_avg.aggregate_train(number, replies)

    content, ids = RecordDict({"config": ConfigRecord()}), []
    for turn in range(2):
        content["config"]["turn"] = turn
        ids += grid.push_messages(Message(content, n, "query.state") for n in grid.get_node_ids())
    answers = [
        {**reply.content["about"], "last": reply.content["last"].to_numpy_ndarrays()[0][0]}
        for reply in (pull(grid, id) for id in ids)
    ]
    Path("answers.json").write_text(json.dumps(answers))


def bare_loop_that_fails(grid, rounds):
    for number in range(2):
        config = ConfigRecord({"server-round": number + 1})
        content = RecordDict({"arrays": ArrayRecord([np.full(4, float(number))]), "config": config})
        grid.send_and_receive(Message(content, node, "train") for node in grid.get_node_ids())
    raise RuntimeError("after two rounds")
