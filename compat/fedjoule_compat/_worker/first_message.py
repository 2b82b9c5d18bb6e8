"""Run the user's `ServerApp` up to its first training message, and hand over that message."""

import logging
import time
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import NoReturn

from flwr.app import Context, Message, RecordDict

from fedjoule._errors import FedjouleError, InputError
from fedjoule_compat._app import (
    SUPERLINK_NODE_ID,
    AppFolder,
    encode_content,
    envelope_of,
    parse_config,
    take_identity,
)
from fedjoule_compat._child import Frame, Parent
from fedjoule_compat._server_app import BaseGrid, StrategyObserver, play_server_app

# A strategy that asks for the nodes again after this long is waiting for more of them.
_WAITING_SECONDS = 0.5
_MOST_NODES = 100_000
_RUN_NUMBER = _FIRST_NODE_ID = 1 << 62


class _FirstMessageGrid(BaseGrid, StrategyObserver):
    """As many nodes as the strategy waits for. This device answers what comes before training."""

    # That needs the server's test data, which a device need not have.
    evaluates_centrally = False

    def __init__(self, app: AppFolder, setup: Frame, agent: Parent) -> None:
        super().__init__(take_identity(_RUN_NUMBER, SUPERLINK_NODE_ID))
        self._app, self._agent = app, agent
        self.run_config = app.run_config(parse_config(setup["run_config"], "--run-config"))
        self._node_config = parse_config(setup["node_config"], "--node-config")
        self._nodes = 2
        self._last_asked = float("inf")
        self._replies: dict[str, Message] = {}

    def on_nodes_needed(self, count: int) -> None:
        self._nodes = max(self._nodes, min(count, _MOST_NODES))

    def get_node_ids(self) -> list[int]:
        if time.monotonic() - self._last_asked > _WAITING_SECONDS:
            self._nodes = min(8 * self._nodes, _MOST_NODES)
        self._last_asked = time.monotonic()
        return list(range(_FIRST_NODE_ID, _FIRST_NODE_ID + self._nodes))

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        ids = []
        for message in messages:
            ids.append(uuid.uuid4().hex)
            envelope = envelope_of(message, ids[-1])
            if envelope["message_type"].partition(".")[0] == "train":
                payload = encode_content(message.content)
                self._agent.send("done", payload, envelope=envelope, run_config=self.run_config)
                # Wait to be killed, since the app would catch an exception.
                self._agent.receive()
            node_id, config = envelope["node_id"], dict(self._node_config)
            context = Context(_RUN_NUMBER, node_id, config, RecordDict(), self.run_config)
            self._replies[ids[-1]] = self._app.load_client_app()(message, context)
        return ids

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        return [self._replies[message_id] for message_id in message_ids]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        return self.pull_messages(self.push_messages(messages))


def _play(agent: Parent, setup: Frame) -> NoReturn:
    app = AppFolder(Path(setup["app"]))
    grid = _FirstMessageGrid(app, setup, agent)
    play_server_app(app.load_server_app(), grid, grid.run_config, grid)
    raise InputError(f"the ServerApp of {app.directory} ended without sending a train message.")


if __name__ == "__main__":
    logging.getLogger("flwr").setLevel(logging.ERROR)
    _agent = Parent()
    try:
        _play(_agent, _agent.receive())
    except FedjouleError as failure:
        _agent.send("failed", reason=str(failure))
