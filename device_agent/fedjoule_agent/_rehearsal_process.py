"""Run the user's `ServerApp` up to its first training message, and print that message."""

import inspect
import json
import logging
import os
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from flwr.app import Context, Message, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from fedjoule import InputError
from fedjoule_agent._rehearsal import RUN_ID
from fedjoule_proto import _flower
from fedjoule_proto._wire import Config, stable_id

# A strategy that asks for the nodes again after this long is waiting for more of them.
_WAITING_SECONDS = 0.5
_MOST_NODES = 100_000


class _Captured(BaseException):
    """Holds the message. Not an Exception, so that the app's own handlers let it through."""


class _RehearsalGrid(Grid):
    """As many nodes as the strategy waits for. This device answers what comes before training."""

    def __init__(self, app: _flower.FlowerApp, run_config: Config, node_config: Config) -> None:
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
            if message.metadata.message_type.partition(".")[0] == "train":
                raise _Captured(message)
            envelope = _flower.seal(message, f"message-{len(self._replies)}")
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


def _rehearse(request: dict[str, Any]) -> tuple[dict[str, Any], bytes]:
    app = _flower.FlowerApp(Path(request["app"]))
    run_config = app.run_config(_flower.parse_config(request["run_config"], "--run-config"))
    node_config = _flower.parse_config(request["node_config"], "--node-config")
    grid, server_app = _RehearsalGrid(app, run_config, node_config), app.load_server_app()
    _skip_central_evaluation()
    context = Context(grid.run.run_id, _flower.SUPERLINK_NODE_ID, {}, RecordDict(), run_config)
    try:
        server_app(grid, context)
    except _Captured as captured:
        message = captured.args[0]
        envelope = _flower.seal(message, "calibration").SerializeToString().hex()
        header = {"envelope": envelope, "run_config": run_config}
        return header, _flower.encode_content(message.content)
    except (Exception, SystemExit) as error:
        raise InputError(f"the ServerApp raised {_flower.describe_exception(error)}") from None
    raise InputError(f"the ServerApp of {app.directory} ended without sending a train message.")


def _main() -> None:
    # What the app prints is a log, and must not mix with the answer.
    answer = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    logging.getLogger("flwr").setLevel(logging.ERROR)
    try:
        header, payload = _rehearse(json.load(sys.stdin))
    except InputError as error:
        header, payload = {"error": str(error)}, b""
    with answer:
        answer.write(json.dumps(header).encode() + b"\n" + payload)
    # Threads that the app has started must not hold this process.
    os._exit(0)


if __name__ == "__main__":
    _main()
