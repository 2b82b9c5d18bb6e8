"""Stand-ins for a run's session, which follow the accuracy and stop the app once it is enough."""

import math
import random
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from flwr.app import Context, Message, RecordDict

from fedjoule import FedjouleError, Scenario
from fedjoule_runner._training.client_copies import ClientCopies
from fedjoule_compat._flower import messages as _flower
from fedjoule_compat._flower import seed_generators
from fedjoule_orchestrator._ledger import Reply
from fedjoule_orchestrator._rounds import summarise
from fedjoule_proto._channels import Endpoint
from fedjoule_proto._wire import config_from_wire, is_training_type, stable_id
from fedjoule_proto.v1 import operator_pb2 as pb
from fedjoule_runner._training import RunSession


class Enough(BaseException):
    """Not an Exception, so that the app's own handlers let it through."""


class Curve:
    """Tells `report` of each round and each accuracy."""

    def __init__(self, enough: float | None, devices: int, report: Callable[..., None]) -> None:
        self._enough, self._devices, self._report = enough, devices, report
        self._rounds = 0
        self._accuracy = -math.inf

    def start_round(self, devices: int) -> None:
        """Only now are all of the last round's evaluations in."""
        if self._enough is not None and self._accuracy >= self._enough:
            raise Enough
        self._rounds += 1
        self._report(round=self._rounds)
        if devices < self._devices:
            self.warn("the strategy leaves devices out of rounds, but the energy is that of all")

    def warn(self, text: str) -> None:
        self._report(round=self._rounds, warning=text)

    def note(self, round: int, accuracy: float | None) -> None:
        if round and accuracy is not None and math.isfinite(accuracy):
            self._accuracy = accuracy
            self._report(round=round, accuracy=accuracy)


class DeviceSession(RunSession):
    """A run on the connected devices."""

    def __init__(self, endpoint: Endpoint, request: pb.RunRequest, curve: Curve) -> None:
        super().__init__(endpoint, request, lambda _: None)
        self._curve = curve

    def exchange(
        self, header: pb.ExchangeHeader, payloads: Sequence[bytes], *, is_training: bool
    ) -> list[Reply]:
        if is_training:
            self._curve.start_round(len(header.messages))
        replies = super().exchange(header, payloads, is_training=is_training)
        for reply in replies:
            if is_training and not isinstance(reply.body, bytes):
                raise FedjouleError(f"a device delivered no update: {reply.body.reason}")
        return replies

    def record_evaluation(self, round: int, accuracy: float | None, loss: float | None) -> None:
        super().record_evaluation(round, accuracy, loss)
        self._curve.note(round, accuracy)


class LocalSession(RunSession):
    """The devices take turns in this process, with the node ids and seeds of an emulated run."""

    def __init__(
        self, app: _flower.FlowerApp, scenario: Scenario, request: pb.RunRequest, curve: Curve
    ) -> None:
        self.started = pb.Started(run_id=request.run_id, settings=request)
        self._clients, self._curve = ClientCopies(app, len(scenario.devices), curve.warn), curve
        self._ids = scenario.devices.ids
        self._rows = {stable_id(id): row for row, id in enumerate(self._ids)}
        self._states = {node_id: RecordDict() for node_id in self._rows}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def list_nodes(self, sequence: int, call: int) -> pb.ListNodesResponse:
        return pb.ListNodesResponse(node_ids=self._rows, connected=len(self._rows))

    def exchange(
        self, header: pb.ExchangeHeader, payloads: Sequence[bytes], *, is_training: bool
    ) -> list[Reply]:
        if is_training:
            self._curve.start_round(len(header.messages))
        messages = sorted(header.messages, key=lambda message: message.envelope.node_id)
        with self._server_set_aside():
            return [self._reply(m, payloads[m.payload_index], header.sequence) for m in messages]

    def record_evaluation(self, round: int, accuracy: float | None, loss: float | None) -> None:
        self._curve.note(round, accuracy)

    def warn(self, text: str) -> None:
        self._curve.warn(text)

    def _reply(self, message: pb.Outgoing, payload: bytes, sequence: int) -> Reply:
        envelope, settings = message.envelope, self.started.settings
        node_id = envelope.node_id
        if node_id not in self._rows:
            raise FedjouleError(f"the ServerApp wrote to node {node_id}, which is not a device")
        row, run = self._rows[node_id], _flower.join_run(self.run_id, node_id)
        node_config: Any = {"partition-id": row, "num-partitions": len(self._rows)}
        run_config = config_from_wire(settings.run_config)
        context = Context(run.run_id, node_id, node_config, self._states[node_id], run_config)
        seed_generators(settings.seed, node_id, sequence)
        client = f"the ClientApp of {self._ids[row]!r}"
        try:
            with self._clients.of_device(row) as client_app:
                reply = client_app(_flower.open_instruction(envelope, payload), context)
        except (Exception, SystemExit) as error:
            raise FedjouleError(f"{client} raised {_flower.describe_exception(error)}") from None
        if not isinstance(reply, Message):
            raise FedjouleError(f"{client} returned a {type(reply).__name__}, not a Message")
        if reply.has_error():
            raise FedjouleError(f"{client} answered: {reply.error.reason}")
        self._states[node_id], body = context.state, _flower.encode_content(reply.content)
        try:
            summarise(body, is_update=is_training_type(envelope.message_type))
        except ValueError as error:
            raise FedjouleError(f"{client} sent an update of no use: {error}") from None
        return Reply(node_id, body)

    @contextmanager
    def _server_set_aside(self) -> Iterator[None]:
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
            _flower.join_run(self.run_id, _flower.SUPERLINK_NODE_ID)
