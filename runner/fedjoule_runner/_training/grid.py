"""Our Flower `Grid`: it hands each exchange to the run's session."""

import copy
import gc
import sys
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Literal, TypeVar

from flwr.app import Message, RecordDict

from fedjoule import FedjouleError, InputError, Scenario
from fedjoule._errors import RunStoppedError
from fedjoule._rounds import group_into_rounds
from fedjoule_compat._app import SUPERLINK_NODE_ID, Run
from fedjoule_compat._flower import join_run, open_reply, seal
from fedjoule_compat._server_app import BaseGrid, SpentReplies, StopTraining, secure_stage
from fedjoule_proto._wire import FailureCode, Reply, stable_id
from fedjoule_proto.v1 import operator_pb2 as pb
from fedjoule_proto.v1.common_pb2 import Failure
from fedjoule_runner._training.packing import (
    distinct_payloads,
    in_waves,
    role_of,
    trains,
    update_bytes,
)
from fedjoule_runner._training.pushed_messages import PushedMessages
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
        # An operator's stop has cut the app's work short.
        self.is_stopped = False
        self.rounds = 0
        self.before_training: Callable[[], None] = lambda: None
        # The app's strategy says how many there will be, and which replies Flower averages.
        self.rounds_expected = 0
        self.averaged_types: set[str] = set()
        # By node, the content of its latest training message.
        self.last_sent: dict[int, RecordDict] = {}
        self.session, self.scenario = session, scenario
        self._sequence = 1
        self._calls = 0
        self._first_call_at = 0.0
        self._listing = pb.ListNodesResponse()
        # The latest listing serves one sampling: the app's count, `require_nodes`, and the draw.
        self._listing_serves: Literal["check", "draw"] | None = None
        self._messages = 0
        self._spent = SpentReplies()
        self._uncollected_bytes = 0
        self._pushed = PushedMessages()
        self._open_round: list[str] = []
        # By our node id: the messages of the exchange under way, and replies opened before its end.
        self._awaited: dict[int, Message] = {}
        self._opened_early: dict[int, tuple[object, Message]] = {}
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
            if self._calls > _CALLS_OF_A_WAIT and not self._pushed.unanswered:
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
        self._spent.release()
        batch = list(messages)
        nodes = {message.metadata.dst_node_id for message in batch}

        def send() -> list[Message]:
            # A round has the channel to itself. Other messages only wait for their own devices.
            is_round = any(map(trains, batch))
            self._await_pushed(lambda pushed: is_round or pushed.metadata.dst_node_id in nodes)
            for message in batch:
                self._name(message)
            return [reply for wave in in_waves(batch) for reply in self._exchange(wave, timeout)]

        replies = self.guarded(send)
        self._spent.watch(replies, sys._getframe(1))
        return replies

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        def push() -> list[str]:
            ids, batch = [], list(messages)
            if any(map(trains, batch)):
                self.before_training()
            for message in batch:
                ids.append(self._name(message))
                # The app may change the content for its next push. Arrays share their bytes.
                self._pushed.held.append(copy.deepcopy(message))
            self._release_pushed()
            return ids

        return self.guarded(push)

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        ids = list(message_ids)
        self.guarded(lambda: self._pull(pb.ExchangeHeader.PULL, ids))
        with self._turn:
            return self._pushed.take(ids)

    def close(self) -> None:
        """The app has returned. See its last pushes through, but for those that it gave up on."""
        given_up = self._pushed.asked_for
        self.guarded(lambda: self._await_pushed(lambda m: m.metadata.message_id not in given_up))

    def open_early(self, reply: Reply) -> None:
        """Use the wait for the exchange's end. What is wrong with a reply will show then."""
        with suppress(Exception):
            opened = open_reply(self._awaited[reply.node_id], reply.body)
            self._opened_early[reply.node_id] = reply.body, opened

    def _name(self, message: Message) -> str:
        self._messages += 1
        return seal(message, f"{self.session.started.run_id}-{self._messages}").message_id

    def _release_pushed(self) -> None:
        if self.session.started.takes_pushes:
            self._push(self._pushed.release(self._sequence))

    def _push(self, messages: list[Message]) -> None:
        for wave in in_waves(messages):
            header, payloads = self._pack(wave, pb.ExchangeHeader(mode=pb.ExchangeHeader.PUSH))
            for outgoing, message in zip(header.messages, wave, strict=True):
                sent = self._pushed.under_way[message.metadata.dst_node_id]
                outgoing.first_sequence = sent.sequence
            self.session.exchange(header, payloads, is_training=trains(wave[0]))

    def _await_pushed(self, matters: Callable[[Message], bool]) -> None:
        while any(map(matters, self._pushed.unanswered)):
            self._pull(pb.ExchangeHeader.PULL_WAITING, [])

    def _pull(self, mode: "pb.ExchangeHeader.Mode", ids: list[str]) -> None:
        pushed = self._pushed
        if not self.session.started.takes_pushes:
            # With no orchestrator, or an older one, they leave together now and are waited for.
            held, pushed.held = pushed.held, []
            pushed.keep([reply for wave in in_waves(held) for reply in self._exchange(wave, None)])
        sent = {self._our_node(node): each.message for node, each in pushed.under_way.items()}
        if not sent:
            return
        header = pb.ExchangeHeader(sequence=self._sequence, mode=mode, awaited=sent)
        unanswered = sorted((node, message.metadata.message_id) for node, message in sent.items())
        question = repr((mode, sorted(ids), unanswered))
        replies = self.session.exchange(header, [question.encode()], is_training=False)
        if lost := [sent[node] for node, body in replies if _was_not_started(body)]:
            self._push(lost)
        elif replies:
            updates = [n for n, body in replies if isinstance(body, bytes) and trains(sent[n])]
            pushed.keep(self._open(replies, sent))
            goes_on = any(trains(each.message) for each in pushed.under_way.values())
            ended, self._open_round = group_into_rounds(
                self._open_round, list(map(str, updates)), are_more_training=goes_on
            )
            self.rounds += len(ended)
            self._release_pushed()

    def guarded(self, work: Callable[[], _Result]) -> _Result:
        """An error of this work fails the run, even if the app swallows it."""
        with self._turn:
            if self.failure:
                raise self.failure
            try:
                return work()
            except RunStoppedError:
                self.is_stopped = True
                raise StopTraining from None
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
        if trains(messages[0]):
            self.before_training()
        header, payloads = self._pack(messages, pb.ExchangeHeader(timeout_seconds=timeout_seconds))
        sent = self._awaited = {self._our_node(m.metadata.dst_node_id): m for m in messages}
        replies = self.session.exchange(header, payloads, is_training=trains(messages[0]))
        self._awaited = {}
        del payloads
        self.rounds += trains(messages[0])
        return self._open(replies, sent)

    def _pack(
        self, messages: list[Message], header: pb.ExchangeHeader
    ) -> tuple[pb.ExchangeHeader, list[bytes]]:
        # A strategy may leave updates in cycles, and Python counts objects, not their size.
        if self._uncollected_bytes > _BYTES_BETWEEN_COLLECTIONS:
            self._uncollected_bytes = 0
            gc.collect()
        first = messages[0]
        header.sequence, header.rounds_expected = self._sequence, self.rounds_expected
        header.role, header.is_secure = role_of(first), secure_stage(first.content) is not None
        header.is_unchecked = (
            first.metadata.message_type.partition(".")[0] not in self.averaged_types
        )
        payloads, indices = distinct_payloads(self._carried(messages, header))
        sizes: dict[int, int] = {}
        for message, index in zip(messages, indices, strict=True):
            envelope = seal(message, message.metadata.message_id)
            envelope.node_id = self._our_node(envelope.node_id)
            if trains(first) and id(message.content) not in sizes:
                sizes[id(message.content)] = update_bytes(message.content)
            size = sizes.get(id(message.content), 0)
            header.messages.add(envelope=envelope, payload_index=index, update_bytes=size)
        if trains(first):
            kept = self.last_sent if header.mode == header.PUSH else {}
            self.last_sent = kept | {m.metadata.dst_node_id: m.content for m in messages}
        return header, payloads

    def _open(self, replies: list[Reply], sent: Mapping[int, Message]) -> list[Message]:
        """These end an exchange."""
        self._sequence, self._calls, self._listing_serves = self._sequence + 1, 0, None
        self._uncollected_bytes += sum(len(body) for _, body in replies if isinstance(body, bytes))
        early, self._opened_early = self._opened_early, {}
        replies.reverse()
        # One at a time, so that a reply is never held both as bytes and as arrays for long.
        return [
            # An exchange that was played again may have had other replies.
            early[node][1]
            if node in early and early[node][0] is body
            else open_reply(sent[node], self._body(node, body))
            for node, body in (replies.pop() for _ in range(len(replies)))
            # A device that the plan left out has not failed, and some strategies stop at a failure.
            if isinstance(body, bytes) or body.code != FailureCode.SAT_OUT
        ]

    def device_of(self, node: int) -> str:
        ours = self._our_node(node)
        return next((id for id in self.scenario.devices.ids if stable_id(id) == ours), str(node))

    # A `Grid` whose models travel another way overrides these three.

    def _our_node(self, node: int) -> int:
        """The orchestrator's id for a node of the app's."""
        return node

    def _carried(self, messages: list[Message], header: pb.ExchangeHeader) -> list[RecordDict]:
        """What the orchestrator is given of each message."""
        return [message.content for message in messages]

    def _body(self, our_node: int, body: bytes | Failure) -> bytes | RecordDict | Failure:
        """What the app is given for the orchestrator's answer."""
        return body


def _was_not_started(body: bytes | Failure) -> bool:
    return isinstance(body, Failure) and body.code == FailureCode.NOT_STARTED
