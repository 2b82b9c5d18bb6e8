"""Our Flower `Grid`: it hands each exchange to the run's session."""

import copy
import gc
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Literal, TypeVar

from flwr.app import Message, RecordDict

from fedjoule import FedjouleError, InputError, Scenario
from fedjoule_compat._app import SUPERLINK_NODE_ID, Run
from fedjoule_compat._flower import encode_content, join_run, make_reply_to, open_reply, seal
from fedjoule_compat._server_app import BaseGrid, uses_secure_aggregation
from fedjoule_proto._wire import FailureCode, is_training_type
from fedjoule_proto.v1 import operator_pb2 as pb
from fedjoule_runner._training.session import Session

_Result = TypeVar("_Result")

_POLL_SECONDS = 0.25
# An app that asks this often, with no exchange between, is waiting for nodes.
_CALLS_OF_A_WAIT = 10
_BYTES_BETWEEN_COLLECTIONS = 128 * 2**20


class OrchestratedGrid(BaseGrid):
    def __init__(self, session: Session, scenario: Scenario, run: Run | None = None) -> None:
        """Only a SuperLink has a `run` to give."""
        super().__init__(run or join_run(session.started.run_id, SUPERLINK_NODE_ID))
        # An app may swallow an error. The run has failed all the same.
        self.failure: FedjouleError | None = None
        self.rounds = 0
        self.before_training: Callable[[], None] = lambda: None
        self.session, self.scenario = session, scenario
        self._sequence = 1
        self._calls = 0
        self._first_call_at = 0.0
        self._listing = pb.ListNodesResponse()
        # The latest listing serves one sampling: the app's count, `require_nodes`, and the draw.
        self._listing_serves: Literal["check", "draw"] | None = None
        self._pushes = 0
        self._uncollected_bytes = 0
        self._unsent: dict[str, Message] = {}
        self._unpulled: dict[str, Message] = {}
        self._turn = threading.RLock()
        self._app_thread = threading.current_thread()

    def get_node_ids(self) -> Iterable[int]:
        # Flower's older workflows also poll from a thread. A replay could not repeat its calls.
        if threading.current_thread() is self._app_thread:
            if self._listing_serves == "draw":
                self._listing_serves = None
            else:
                self.guarded(self._list_nodes)
                self._listing_serves = "check"
            if self._calls > _CALLS_OF_A_WAIT:
                self.guarded(lambda: self._check_patience("the ServerApp keeps waiting for more"))
        return list(self._listing.node_ids)

    def require_nodes(self, needed: int) -> None:
        """Wait for as many nodes as a strategy needs, which by itself would wait for ever."""

        def wait() -> None:
            has_enough = self._listing_serves == "check" and len(self._listing.node_ids) >= needed
            while not has_enough and self._list_nodes() < needed:
                self._refuse_if_hopeless(needed)
                self._check_patience(f"the strategy needs {needed} devices")
                time.sleep(_POLL_SECONDS)
            self._listing_serves = "draw"

        self.guarded(wait)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        batch = list(messages)
        self.guarded(self._send_pushed)
        return self.guarded(lambda: self._send(batch, timeout))

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        """They leave together at the next pull, since a round is planned as a whole."""
        ids = []
        with self._turn:
            for message in messages:
                self._pushes += 1
                ids.append(id := f"{self.session.started.run_id}-push-{self._pushes}")
                seal(message, id)
                # The app may change the content for its next push. Arrays share their bytes.
                self._unsent[id] = copy.deepcopy(message)
        return ids

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        self.guarded(self._send_pushed)
        return [self._unpulled.pop(id) for id in list(message_ids) if id in self._unpulled]

    def _send_pushed(self) -> None:
        pushed, self._unsent = self._unsent, {}
        replies = self._send(list(pushed.values()), None)
        pushed_ids = {message.metadata.message_id: id for id, message in pushed.items()}
        for reply in replies:
            id = pushed_ids[reply.metadata.reply_to_message_id]
            make_reply_to(reply, id)
            self._unpulled[id] = reply

    def _send(self, messages: list[Message], timeout_seconds: float | None) -> list[Message]:
        waves = _waves(messages)
        return [reply for wave in waves for reply in self._exchange(wave, timeout_seconds)]

    def guarded(self, work: Callable[[], _Result]) -> _Result:
        """An error of this work fails the run, even if the app swallows it."""
        with self._turn:
            if self.failure:
                raise self.failure
            try:
                return work()
            except FedjouleError as error:
                self.failure = error
                raise

    def _list_nodes(self) -> int:
        if self._calls == 0:
            self._first_call_at = time.monotonic()
        self._listing = self.session.list_nodes(self._sequence, self._calls)
        self._calls += 1
        return len(self._listing.node_ids)

    def _refuse_if_hopeless(self, needed: int) -> None:
        advice = "Lower the strategy's minimum, such as min_available_nodes and min_train_nodes"
        if (listed := len(self.scenario.devices)) < needed:
            raise InputError(
                f"the strategy needs {needed} devices, but the scenario has {listed}. {advice}."
            )
        if self._listing.connected >= needed:
            raise InputError(
                f"the strategy needs {needed} devices, but the selector "
                f"{self.scenario.selector!r} chose {len(self._listing.node_ids)} of "
                f"{self._listing.connected}. {advice}, or loosen the options under [selection]."
            )

    def _check_patience(self, wish: str) -> None:
        seconds = self.session.started.settings.wait_seconds
        if time.monotonic() - self._first_call_at > seconds:
            raise FedjouleError(
                f"{wish}, but after {seconds:g} s the run has {len(self._listing.node_ids)} "
                f"selected of {self._listing.connected} connected."
            )

    def _exchange(self, messages: list[Message], timeout_seconds: float | None) -> list[Message]:
        # Flower's strategies leave updates in cycles, and Python counts objects, not their size.
        if self._uncollected_bytes > _BYTES_BETWEEN_COLLECTIONS:
            self._uncollected_bytes = 0
            gc.collect()
        header = pb.ExchangeHeader(sequence=self._sequence, timeout_seconds=timeout_seconds)
        payloads, indices = _distinct_payloads([message.content for message in messages])
        for number, (message, index) in enumerate(zip(messages, indices, strict=True)):
            envelope = seal(message, f"{self.session.started.run_id}-{self._sequence}-{number}")
            header.messages.add(envelope=envelope, payload_index=index)
        is_training = any(is_training_type(m.metadata.message_type) for m in messages)
        if is_training:
            self.before_training()
        replies = self.session.exchange(header, payloads, is_training=is_training)
        self._sequence, self._calls, self._listing_serves = self._sequence + 1, 0, None
        self.rounds += is_training
        self._uncollected_bytes += sum(len(body) for _, body in replies if isinstance(body, bytes))
        envelopes = {message.envelope.node_id: message.envelope for message in header.messages}
        replies.reverse()
        # One at a time, so that a reply is never held both as bytes and as arrays for long.
        return [
            open_reply(envelopes[node_id], body)
            for node_id, body in (replies.pop() for _ in range(len(replies)))
            # A device that the plan left out has not failed, and some strategies stop at a failure.
            if isinstance(body, bytes) or body.code != FailureCode.SAT_OUT
        ]


def _waves(messages: list[Message]) -> list[list[Message]]:
    """An exchange has one message for a node, and is a round of training or is not."""
    turns: Counter[int] = Counter()
    waves: dict[tuple[int, bool], list[Message]] = {}
    for message in messages:
        node, kind = message.metadata.dst_node_id, message.metadata.message_type
        turns[node] += 1
        waves.setdefault((turns[node], is_training_type(kind)), []).append(message)
    return [waves[key] for key in sorted(waves)]


def _distinct_payloads(contents: list[RecordDict]) -> tuple[list[bytes], list[int]]:
    """Each different content once, and where each message's stands."""
    payloads: list[bytes] = []
    indices: dict[int, int] = {}
    for content in contents:
        if id(content) in indices:
            continue
        if uses_secure_aggregation(content):
            raise InputError(
                "SecAgg and SecAgg+ are not supported: they send four train messages a round, "
                "and a plan has one upload. Use the app without secure aggregation."
            )
        payload = encode_content(content)
        # Older strategies make a copy of the same content for each node.
        if not payloads or payload != payloads[-1]:
            payloads.append(payload)
        indices[id(content)] = len(payloads) - 1
    return payloads, [indices[id(content)] for content in contents]
