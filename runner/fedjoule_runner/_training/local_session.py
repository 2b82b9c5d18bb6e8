"""A session with no orchestrator and no agents."""

import random
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from flwr.app import Context, Message, RecordDict

from fedjoule import FedjouleError
from fedjoule._control import Work
from fedjoule_compat._app import SUPERLINK_NODE_ID, WorkDone, call_with_work, describe_exception
from fedjoule_compat._flower import (
    FlowerApp,
    encode_content,
    join_run,
    open_instruction,
    seed_generators,
)
from fedjoule_compat._updates import check_update, glance_at
from fedjoule_proto._wire import Reply, config_from_wire, is_round, stable_id
from fedjoule_proto.v1 import operator_pb2 as pb
from fedjoule_runner._training.client_copies import ClientCopies


class Answer(NamedTuple):
    body: bytes
    done: WorkDone
    loss: float | None


class LocalSession:
    """The devices take turns in this process, with the node ids and seeds of an emulated run."""

    def __init__(
        self,
        app: FlowerApp,
        ids: Sequence[str],
        request: pb.RunRequest,
        warn: Callable[[str], None],
    ) -> None:
        self.started = pb.Started(run_id=request.run_id, settings=request)
        self._ids, self._clients = ids, ClientCopies(app, len(ids), warn)
        self._rows = {stable_id(id): row for row, id in enumerate(self._ids)}
        self._states = {node_id: RecordDict() for node_id in self._rows}

    def list_nodes(self, sequence: int, call: int) -> pb.ListNodesResponse:
        return pb.ListNodesResponse(node_ids=self._rows, connected=len(self._rows))

    def exchange(
        self, header: pb.ExchangeHeader, payloads: Sequence[bytes], *, is_training: bool
    ) -> list[Reply]:
        messages = sorted(header.messages, key=lambda message: message.envelope.node_id)
        with self.server_set_aside():
            return [
                Reply(m.envelope.node_id, self.answer(m, payloads[m.payload_index], header).body)
                for m in messages
            ]

    def record_evaluation(self, round: int, accuracy: float | None, loss: float | None) -> None:
        """Nothing is kept."""

    def answer(
        self,
        message: pb.Outgoing,
        payload: bytes,
        header: pb.ExchangeHeader,
        work: Work | None = None,
    ) -> Answer:
        """Call one device's app, while the server is set aside."""
        envelope, settings = message.envelope, self.started.settings
        node_id = envelope.node_id
        if node_id not in self._rows:
            raise FedjouleError(f"the ServerApp wrote to node {node_id}, which is not a device")
        row, run = self._rows[node_id], join_run(self.started.run_id, node_id)
        node_config: Any = {"partition-id": row, "num-partitions": len(self._rows)}
        run_config = config_from_wire(settings.run_config)
        run_config = work.run_config(run_config) if work else run_config
        context = Context(run.run_id, node_id, node_config, self._states[node_id], run_config)
        seed_generators(settings.seed, node_id, header.sequence)
        client = f"the ClientApp of {self._ids[row]!r}"
        try:
            with self._clients.of_device(row) as client_app:
                instruction = open_instruction(envelope, payload)
                reply, done = call_with_work(
                    client_app, instruction, context, work and work._asdict()
                )
        except (Exception, SystemExit) as error:
            raise FedjouleError(f"{client} raised {describe_exception(error)}") from None
        if not isinstance(reply, Message):
            raise FedjouleError(f"{client} returned a {type(reply).__name__}, not a Message")
        if reply.has_error():
            raise FedjouleError(f"{client} answered: {reply.error.reason}")
        self._states[node_id], body = context.state, encode_content(reply.content)
        try:
            is_checked = is_round(header) and not header.is_unchecked
            summary = check_update(body, payload) if is_checked else glance_at(body)
        except ValueError as error:
            raise FedjouleError(f"{client} sent an update of no use: {error}") from None
        return Answer(body, done, summary.loss)

    @contextmanager
    def server_set_aside(self) -> Iterator[None]:
        """The server's generators go on as if the devices had processes of their own."""
        torch = sys.modules.get("torch")
        states = random.getstate(), np.random.get_state(), torch and torch.get_rng_state()  # noqa: NPY002
        try:
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])  # noqa: NPY002
            if torch:
                torch.set_rng_state(states[2])
            join_run(self.started.run_id, SUPERLINK_NODE_ID)
