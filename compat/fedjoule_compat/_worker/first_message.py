"""Run the user's `ServerApp` up to its first training message, and print that message."""

import inspect
import json
import logging
import os
import signal
import sys
import threading
import time
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

from flwr.app import Context, Message, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from fedjoule import InputError
from fedjoule_agent._trainers import RUN_ID
from fedjoule_compat._flower import messages as _flower
from fedjoule_proto._wire import Config, is_training_type, stable_id

# A strategy that asks for the nodes again after this long is waiting for more of them.
_WAITING_SECONDS = 0.5
_MOST_NODES = 100_000


class _Answer:
    """Takes standard output for itself. What the app prints goes to standard error."""

    def __init__(self) -> None:
        self._stream = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
        self._first = threading.Lock()
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())

    def give(self, header: dict[str, Any], payload: bytes = b"") -> NoReturn:
        """Ends the process from whichever thread sends, since the app would catch an exception."""
        self._first.acquire()
        try:
            self._stream.write(json.dumps(header).encode() + b"\n" + payload)
            self._stream.flush()
        finally:
            _end()


def _end() -> NoReturn:
    """Take along whatever the app has started, which would hold the answer's pipe open."""
    os.killpg(0, signal.SIGKILL)
    os._exit(0)


def _end_with_parent(pipe: int) -> None:
    os.read(pipe, 1)
    _end()


class _RehearsalGrid(Grid):
    """As many nodes as the strategy waits for. This device answers what comes before training."""

    def __init__(
        self, app: _flower.FlowerApp, run_config: Config, node_config: Config, answer: _Answer
    ) -> None:
        self._answer = answer
        self._app, self._run_config, self._node_config = app, run_config, node_config
        self._run = _flower.join_run(RUN_ID, _flower.SUPERLINK_NODE_ID)
        self._nodes = 2
        self._last_asked = float("inf")
        self._replies: dict[str, Message] = {}

    @property
    def run(self) -> _flower.Run:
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
        return [stable_id(f"node-{number}") for number in range(self._nodes)]

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        ids = []
        for message in messages:
            envelope = _flower.seal(message, uuid.uuid4().hex)
            if is_training_type(envelope.message_type):
                header = {
                    "envelope": envelope.SerializeToString().hex(),
                    "run_config": self._run_config,
                }
                self._answer.give(header, _flower.encode_content(message.content))
            node_id, config = envelope.node_id, dict(self._node_config)
            context = Context(self._run.run_id, node_id, config, RecordDict(), self._run_config)
            self._replies[envelope.message_id] = self._app.load_client_app()(message, context)
            ids.append(envelope.message_id)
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


def _rehearse(request: dict[str, Any], answer: _Answer) -> NoReturn:
    app = _flower.FlowerApp(Path(request["app"]))
    run_config = app.run_config(_flower.parse_config(request["run_config"], "--run-config"))
    node_config = _flower.parse_config(request["node_config"], "--node-config")
    grid, server_app = _RehearsalGrid(app, run_config, node_config, answer), app.load_server_app()
    _skip_central_evaluation()
    context = Context(grid.run.run_id, _flower.SUPERLINK_NODE_ID, {}, RecordDict(), run_config)
    try:
        server_app(grid, context)
    except (Exception, SystemExit) as error:
        raise InputError(f"the ServerApp raised {_flower.describe_exception(error)}") from None
    raise InputError(f"the ServerApp of {app.directory} ended without sending a train message.")


if __name__ == "__main__":
    logging.getLogger("flwr").setLevel(logging.ERROR)
    _answer = _Answer()
    threading.Thread(target=_end_with_parent, args=[os.dup(0)], daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    try:
        _rehearse(json.loads(sys.argv.pop()), _answer)
    except InputError as failure:
        _answer.give({"error": str(failure)})
