"""Run the user's `ServerApp` up to its first training message, and hand over that message."""

import inspect
import logging
import time
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

from flwr.app import Context, Message, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from fedjoule._errors import InputError
from fedjoule_compat._app import (
    SUPERLINK_NODE_ID,
    AppFolder,
    Run,
    describe_exception,
    encode_content,
    envelope_of,
    parse_config,
    take_identity,
)
from fedjoule_compat._child import Frame, Parent

# A strategy that asks for the nodes again after this long is waiting for more of them.
_WAITING_SECONDS = 0.5
_MOST_NODES = 100_000
_RUN_NUMBER = _FIRST_NODE_ID = 1 << 62


class _FirstMessageGrid(Grid):
    """As many nodes as the strategy waits for. This device answers what comes before training."""

    def __init__(self, app: AppFolder, setup: Frame, agent: Parent) -> None:
        self._app, self._agent = app, agent
        self._run_config = app.run_config(parse_config(setup["run_config"], "--run-config"))
        self._node_config = parse_config(setup["node_config"], "--node-config")
        self._run = take_identity(_RUN_NUMBER, SUPERLINK_NODE_ID)
        self._nodes = 2
        self._last_asked = float("inf")
        self._replies: dict[str, Message] = {}

    def context_of(self, node_id: int) -> Context:
        node_config = {} if node_id == SUPERLINK_NODE_ID else dict(self._node_config)
        return Context(_RUN_NUMBER, node_id, node_config, RecordDict(), self._run_config)

    @property
    def run(self) -> Run:
        return self._run

    def set_run(self, run: Any) -> None:
        pass

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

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
                self._agent.send("done", payload, envelope=envelope, run_config=self._run_config)
                # Wait to be killed, since the app would catch an exception.
                self._agent.receive()
            context = self.context_of(envelope["node_id"])
            self._replies[ids[-1]] = self._app.load_client_app()(message, context)
        return ids

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        return [self._replies[message_id] for message_id in message_ids]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        return self.pull_messages(self.push_messages(messages))


def _skip_central_evaluation() -> None:
    """It needs the server's test data, which a device need not have."""
    start = Strategy.start

    def start_without_evaluation(*arguments: Any, **keywords: Any) -> Any:
        call = inspect.signature(start).bind(*arguments, **keywords)
        call.arguments["evaluate_fn"] = None
        return start(*call.args, **call.kwargs)

    Strategy.start = start_without_evaluation  # type: ignore[method-assign]


def _play_server_app(agent: Parent, setup: Frame) -> NoReturn:
    app = AppFolder(Path(setup["app"]))
    grid, server_app = _FirstMessageGrid(app, setup, agent), app.load_server_app()
    _skip_central_evaluation()
    try:
        server_app(grid, grid.context_of(SUPERLINK_NODE_ID))
    except (Exception, SystemExit) as error:
        raise InputError(f"the ServerApp raised {describe_exception(error)}") from None
    raise InputError(f"the ServerApp of {app.directory} ended without sending a train message.")


if __name__ == "__main__":
    logging.getLogger("flwr").setLevel(logging.ERROR)
    _agent = Parent()
    try:
        _play_server_app(_agent, _agent.receive())
    except InputError as failure:
        _agent.send("failed", reason=str(failure))
