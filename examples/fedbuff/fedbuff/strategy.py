"""FedBuff: no device waits for another, and the model moves once a few updates have come."""

import time

import numpy as np
from flwr.app import ArrayRecord, Message, RecordDict
from flwr.serverapp.strategy import FedAvg, Result

POLL_SECONDS = 0.05


class FedBuff(FedAvg):
    """Each device gets the newest model as soon as it has answered.

    Args:
        buffer_size: how many updates make one step of the model.
        learning_rate: the share of their mean that the step takes.
    """

    def __init__(self, buffer_size: int, learning_rate: float) -> None:
        super().__init__()
        self.buffer_size, self.learning_rate = buffer_size, learning_rate

    def start(self, grid, initial_arrays, num_rounds, evaluate_fn) -> Result:
        """Train until `num_rounds` updates have come for each device, from whichever devices."""
        while not (idle := sorted(grid.get_node_ids())):
            time.sleep(1)
        weights, version, buffer = initial_arrays.to_numpy_ndarrays(), 0, []
        updates_to_ask = num_rounds * len(idle)
        # By message id: the model that it carried, and that model's version.
        under_way = {}
        result = Result(arrays=initial_arrays)
        while under_way or updates_to_ask:
            asked, idle = idle[:updates_to_ask], idle[updates_to_ask:]
            content = RecordDict({"arrays": result.arrays})
            ids = grid.push_messages([Message(content, node, "train") for node in asked])
            under_way |= dict.fromkeys(ids, (weights, version))
            updates_to_ask -= len(asked)

            replies = list(grid.pull_messages(list(under_way)))
            for reply in replies:
                base, base_version = under_way.pop(reply.metadata.reply_to_message_id)
                idle.append(reply.metadata.src_node_id)
                if reply.has_error():
                    updates_to_ask += 1
                    continue
                buffer.append(_difference(reply, base, staleness=version - base_version))
                if len(buffer) == self.buffer_size or not (under_way or updates_to_ask):
                    steps = (np.mean(layer, axis=0) for layer in zip(*buffer, strict=True))
                    weights = [
                        w + self.learning_rate * step
                        for w, step in zip(weights, steps, strict=True)
                    ]
                    version, buffer, result.arrays = version + 1, [], ArrayRecord(weights)
                    result.evaluate_metrics_serverapp[version] = evaluate_fn(version, result.arrays)
            if not any(reply.has_content() for reply in replies):
                time.sleep(POLL_SECONDS)
        return result


def _difference(reply: Message, base: list[np.ndarray], staleness: int) -> list[np.ndarray]:
    """What a device has learnt. It counts for less, the more the model has moved meanwhile."""
    trained = reply.content["arrays"].to_numpy_ndarrays()
    return [(new - old) / (1 + staleness) ** 0.5 for new, old in zip(trained, base, strict=True)]
