"""Carry messages through the SuperLink when the orchestrator says, and tell it what comes back."""

import queue
import threading
import time
from collections.abc import Mapping
from typing import Self

import grpc
from flwr.app import Message, RecordDict
from flwr.serverapp import Grid

from fedjoule_compat._flower import encode_content
from fedjoule_flower._node_directory import POLL_SECONDS, NodeDirectory
from fedjoule_flower._relay_codec import RelayCodec
from fedjoule_flower._task_record import with_task_id
from fedjoule_flower._without_data import without_data
from fedjoule_proto._channels import MAX_MESSAGE_BYTES, Endpoint
from fedjoule_proto._wire import FailureCode
from fedjoule_proto.v1 import operator_pb2 as pb
from fedjoule_proto.v1.common_pb2 import Failure
from fedjoule_proto.v1.operator_pb2_grpc import OperatorServiceStub

_REPORT_SECONDS = 10.0
_RETRY_SECONDS = 1.0
_LONGEST_REASON = 1000
# What one report may hold, beside one more arrival of at most as much.
_REPORT_BYTES = MAX_MESSAGE_BYTES // 4


class SuperLinkRelay:
    """A thread that polls far more often than Flower's own `send_and_receive`, with its 3 s.

    Nodes go by the orchestrator's ids here.
    """

    def __init__(
        self, grid: Grid, directory: NodeDirectory, endpoint: Endpoint, run_id: str
    ) -> None:
        self._grid, self.directory, self._endpoint, self._run_id = grid, directory, endpoint, run_id
        self._dispatches: queue.SimpleQueue[pb.Dispatch | None] = queue.SimpleQueue()
        self._messages: dict[int, Message] = {}
        self._codec = RelayCodec()
        # The nodes whose updates go to Flower's own averaging.
        self._checked: set[int] = set()
        self._tasks: dict[int, str] = {}
        self._replies: dict[int, RecordDict] = {}
        # The node and the task of each message that the SuperLink has not answered.
        self._under_way: dict[str, tuple[int, str]] = {}
        self._unreported: dict[int, pb.Arrival] = {}
        self._channel = endpoint.channel()
        self._thread = threading.Thread(target=self._work, name="relay", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._dispatches.put(None)
        self._thread.join(_REPORT_SECONDS)
        self._channel.close()

    def hold(self, messages: Mapping[int, Message], *, are_checked: bool) -> None:
        """Until their replies are taken, since a round that is tried again sends them again."""
        self._codec.next_exchange()
        self._messages.update(messages)
        self._checked = (
            self._checked | set(messages) if are_checked else self._checked - set(messages)
        )

    def dispatch(self, dispatch: pb.Dispatch) -> None:
        self._dispatches.put(dispatch)

    def take_reply(self, node: int) -> RecordDict | None:
        self._messages.pop(node, None)
        self._tasks.pop(node, None)
        self._codec.forget(node)
        return self._replies.pop(node, None)

    def _work(self) -> None:
        while True:
            try:
                dispatch = self._dispatches.get(timeout=POLL_SECONDS)
            except queue.Empty:
                dispatch = pb.Dispatch()
            if dispatch is None:
                return
            try:
                if dispatch.task_ids:
                    self._send(dict(dispatch.task_ids), dispatch.coding)
                self._collect()
                self._report()
                self.directory.refresh()
            except Exception as error:
                # Flower has retried already. Without this word, the round would wait for ever.
                for node, task_id in list(self._tasks.items()):
                    if node not in self._replies:
                        self._fail(node, task_id, f"the SuperLink failed: {error!r}")
                self._report()
                time.sleep(_RETRY_SECONDS)

    def _send(self, tasks: dict[int, str], coding: pb.Coding) -> None:
        self._tasks.update(tasks)
        present, copies = self.directory.nodes, {}
        for node in list(coding.held_models):
            if present.get(node) not in self.directory.relaying_coded:
                del coding.held_models[node]
        messages = {node: held for node in tasks if (held := self._messages.get(node))}
        contents = self._codec.code(messages, coding)
        for node, message in messages.items():
            task_id = tasks[node]
            self._replies.pop(node, None)
            self._unreported.pop(node, None)
            if node not in present:
                self._fail(node, task_id, "its SuperNode is not connected")
                continue
            copies[node] = Message(
                with_task_id(contents[node], task_id),
                present[node],
                message.metadata.message_type,
                ttl=message.metadata.ttl,
                group_id=message.metadata.group_id,
            )
        ids = iter(self._grid.push_messages(list(copies.values())))
        for node in copies:
            if id := next(ids, None):
                self._under_way[id] = node, tasks[node]
            else:
                self._fail(node, tasks[node], "the SuperLink did not take its message")

    def _collect(self) -> None:
        # Stale replies are pulled too, since the SuperLink would otherwise keep them.
        for reply in self._grid.pull_messages(list(self._under_way)) if self._under_way else ():
            node, task_id = self._under_way.pop(reply.metadata.reply_to_message_id)
            if self._tasks.get(node) != task_id or not (asked := self._messages.get(node)):
                continue
            if reply.has_error():
                self._fail(
                    node, task_id, reply.error.reason or "it gave no reply", reply.error.code
                )
                continue
            arrival = self._unreported[node] = pb.Arrival(node_id=node, task_id=task_id)
            try:
                content, is_checked = (
                    self._codec.decode(arrival, reply.content),
                    node in self._checked,
                )
                shapes = without_data(content, with_arrays=is_checked, sent=asked.content)
                arrival.outline = encode_content(shapes)
                if len(arrival.outline) > _REPORT_BYTES:
                    raise ValueError(f"its metrics have over {_REPORT_BYTES:,} bytes")
                self._replies[node] = content
            except ValueError as error:
                arrival.fault = str(error)[:_LONGEST_REASON]

    def _fail(self, node: int, task_id: str, why: str, code: int = FailureCode.NO_REPLY) -> None:
        # A device that is gone is the orchestrator's to report. Here it is the SuperNode.
        code = FailureCode.NO_REPLY if code == FailureCode.DEVICE_GONE else code
        failure = Failure(code=code % 2**32, reason=why[:_LONGEST_REASON])
        self._unreported[node] = pb.Arrival(node_id=node, task_id=task_id, failure=failure)

    def _report(self) -> None:
        while self._unreported:
            report, size_bytes = pb.Arrivals(run_id=self._run_id), 0
            for arrival in self._unreported.values():
                report.arrivals.append(arrival)
                if (size_bytes := size_bytes + arrival.ByteSize()) > _REPORT_BYTES:
                    break
            try:
                OperatorServiceStub(self._channel).ReportArrivals(report, timeout=_REPORT_SECONDS)
            except grpc.RpcError:
                # The session sees to rejoining. A new channel is not held up by gRPC's backoff.
                self._channel.close()
                self._channel = self._endpoint.channel()
                time.sleep(_RETRY_SECONDS)
                return
            for arrival in report.arrivals:
                del self._unreported[arrival.node_id]
