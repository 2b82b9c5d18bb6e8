"""A run as its caller holds it. Each call outlasts a restart of the orchestrator."""

import contextlib
import json
import os
import queue
import secrets
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self, TypeVar

import grpc

from fedjoule import FedjouleError
from fedjoule._errors import ResumableError, RunStoppedError
from fedjoule._model import RunResult
from fedjoule_proto._channels import Endpoint, UnreachableError, error_of_call
from fedjoule_proto._wire import BULK_CHUNK_BYTES, Reassembly, Reply, chunk_messages, read_if_intact
from fedjoule_proto.v1 import operator_pb2 as pb
from fedjoule_proto.v1.common_pb2 import Failure
from fedjoule_proto.v1.operator_pb2_grpc import OperatorServiceStub

_Answer = TypeVar("_Answer")

# An orchestrator that was started a moment ago is not yet listening.
_FIRST_CONTACT_SECONDS = 10.0
_LEAST_REJOIN_SECONDS = 30.0
# A night's queue should outlast a reboot of the orchestrator's machine.
_LEAST_QUEUED_REJOIN_SECONDS = 600.0
_RETRY_SECONDS = 0.25
# Beside the first. Those between only kept a strategy waiting, and could overfill a message.
_LATEST_LISTINGS = 8
_READING_THREADS = 4


class _LostOrchestratorError(UnreachableError, ResumableError):
    pass


class _UnreadableReplyError(Exception):
    pass


class GrpcSession:
    """Entering starts the run. Leaving without `finish` or our own error only interrupts it."""

    def __init__(
        self, endpoint: Endpoint, request: pb.RunRequest, on_event: Callable[[pb.RunEvent], None]
    ) -> None:
        self.started = pb.Started()
        # Hears of replies that come before their exchange is committed, and so may yet be replaced.
        self.on_early_reply: Callable[[Reply], None] | None = None
        self._endpoint, self._on_event = endpoint, on_event
        self._request = pb.RunRequest(caller_id=secrets.token_hex(8), pushes_at_once=True)
        self._request.MergeFrom(request)
        self._listings: list[pb.Listing] = []
        self._listed_for = 0
        self._has_heard = False
        self._channel: Any = None
        self._follower: threading.Thread | None = None
        self._zero_at: float | None = None
        # Reading the orchestrator's own file takes a tenth of what streaming it does.
        self._reads_files = endpoint.address.is_loopback

    def __enter__(self) -> Self:
        try:
            self._join(min(_FIRST_CONTACT_SECONDS, self._request.wait_seconds))
        except BaseException:
            self._disconnect()
            raise
        first = self._request
        self._request = pb.RunRequest(
            run_id=self.run_id, wait_seconds=first.wait_seconds, caller_id=first.caller_id
        )
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        if isinstance(error, FedjouleError) and self._channel is not None:
            # The ledger is to say why, if the orchestrator can still be reached.
            request = pb.FinishRunRequest(run_id=self.run_id, error=str(error))
            with contextlib.suppress(grpc.RpcError):
                OperatorServiceStub(self._channel).FinishRun(request, timeout=_LEAST_REJOIN_SECONDS)
                self._await_last_events()
        self._disconnect()

    @property
    def run_id(self) -> str:
        return self.started.run_id

    def list_nodes(self, sequence: int, call: int) -> pb.ListNodesResponse:
        request = pb.ListNodesRequest(run_id=self.run_id, sequence=sequence, call=call)
        listing: pb.ListNodesResponse = self.call(lambda stub: stub.ListNodes(request))
        if not self._listings_for(sequence) or self._listings[-1].answer != listing:
            self._listings.append(pb.Listing(call=call, answer=listing))
            del self._listings[1:-_LATEST_LISTINGS]
        return listing

    def exchange(
        self, header: pb.ExchangeHeader, payloads: Sequence[bytes], *, is_training: bool
    ) -> list[Reply]:
        header.run_id, header.reads_early = self.run_id, self.on_early_reply is not None
        header.payload_bytes.extend(map(len, payloads))
        header.listings.extend(self._listings_for(header.sequence))
        if is_training and self._zero_at is None:
            self._zero_at = time.monotonic() - self.started.elapsed_seconds

        def parts() -> Iterator[pb.ExchangeRequest]:
            header.reads_files = self._reads_files
            yield pb.ExchangeRequest(header=header)
            for payload in payloads:
                yield from chunk_messages(pb.ExchangeRequest, payload, BULK_CHUNK_BYTES)

        def ask(stub: Any) -> list[Reply]:
            return self._replies(stub.Exchange(parts()))

        try:
            return self.call(ask)
        except _UnreadableReplyError:
            # It runs as another user, in a container or behind a tunnel. The journal answers anew.
            self._reads_files = False
        return self.call(ask)

    def record_evaluation(self, round: int, accuracy: float | None, loss: float | None) -> None:
        request = pb.Evaluation(run_id=self.run_id, round=round, accuracy=accuracy, loss=loss)
        # The app hears of a stop at its next exchange, where it can end cleanly.
        with contextlib.suppress(RunStoppedError):
            self.call(lambda stub: stub.RecordEvaluation(request))

    def finish(self, reached_target: bool = False, was_stopped: bool = False) -> RunResult:
        request = pb.FinishRunRequest(
            run_id=self.run_id, reached_target=reached_target, was_stopped=was_stopped
        )
        answer = self.call(lambda stub: stub.FinishRun(request))
        self._await_last_events()
        return RunResult.from_dict(json.loads(answer.result_json))

    def call(self, use: Callable[[Any], _Answer]) -> _Answer:
        """Make a call that is safe to repeat, rejoining the run as often as that takes."""
        while True:
            try:
                return use(OperatorServiceStub(self._channel))
            except grpc.RpcError as failure:
                error = error_of_call(failure, self._endpoint)
            if not isinstance(error, UnreachableError):
                raise error
            try:
                self._join(self._announce_loss())
            except FedjouleError as lasting:
                # The run may be another caller's by now, so it is not ours to fail.
                self._disconnect()
                if not isinstance(lasting, UnreachableError):
                    raise
                raise _LostOrchestratorError(f"{lasting} Once it is back,") from None

    def _listings_for(self, sequence: int) -> list[pb.Listing]:
        if sequence != self._listed_for:
            self._listed_for, self._listings = sequence, []
        return self._listings

    def _announce_loss(self) -> float:
        """Return how long to try again for."""
        least = _LEAST_QUEUED_REJOIN_SECONDS if self._request.queued_at else _LEAST_REJOIN_SECONDS
        seconds = max(self._request.wait_seconds, least)
        text = f"lost the orchestrator; trying again for up to {seconds:g} s"
        self._on_event(pb.RunEvent(notice=pb.Notice(text=text, is_warning=True)))
        return seconds

    def _join(self, patience_seconds: float) -> None:
        give_up_at = time.monotonic() + patience_seconds
        while True:
            self._disconnect()
            self._channel, self._has_heard = self._endpoint.channel(), False
            if self._zero_at is not None:
                self._request.elapsed_seconds = time.monotonic() - self._zero_at
            outcome: queue.SimpleQueue[pb.Started | FedjouleError] = queue.SimpleQueue()
            events = OperatorServiceStub(self._channel).Run(self._request)
            self._follower = threading.Thread(target=self._follow, args=(events, outcome))
            self._follower.start()
            if isinstance(first := outcome.get(), pb.Started):
                self.started = first
                return
            if not isinstance(first, UnreachableError):
                raise first
            if self._has_heard:
                # It was there, and went while the run waited for its turn or for devices.
                give_up_at = time.monotonic() + self._announce_loss()
            if time.monotonic() > give_up_at:
                raise first
            time.sleep(_RETRY_SECONDS)

    def _follow(
        self, events: Any, outcome: "queue.SimpleQueue[pb.Started | FedjouleError]"
    ) -> None:
        error: FedjouleError = UnreachableError("the orchestrator closed the run.")
        try:
            for event in events:
                self._has_heard = True
                if event.notice.HasField("queued"):
                    queued = event.notice.queued
                    self._request.run_id, self._request.queued_at = queued.run_id, queued.queued_at
                self._on_event(event)
                if event.HasField("started"):
                    outcome.put(event.started)
        except grpc.RpcError as failure:
            error = error_of_call(failure, self._endpoint)
        finally:
            outcome.put(error)

    def _replies(self, parts: Iterator[pb.ExchangeResponse]) -> list[Reply]:
        bodies: list[tuple[int, bytes | Failure | Future[bytes]]] = []
        with ThreadPoolExecutor(_READING_THREADS) as readers:
            for is_early, header in ((p.is_early, header) for p in parts for header in p.headers):
                if not bodies:
                    # The orchestrator's clock is the run's. It stands still during a replay.
                    has_clock = header.HasField("elapsed_seconds")
                    self._zero_at = time.monotonic() - header.elapsed_seconds if has_clock else None
                if header.HasField("failure"):
                    bodies.append((header.node_id, header.failure))
                elif self._reads_files and header.HasField("file"):
                    bodies.append((header.node_id, readers.submit(_read_file, header)))
                else:
                    bodies.append(reply := Reply(header.node_id, _receive(header, parts)))
                    if is_early and self.on_early_reply:
                        self.on_early_reply(reply)
        return [Reply(node, b.result() if isinstance(b, Future) else b) for node, b in bodies]

    def _await_last_events(self) -> None:
        if self._follower:
            self._follower.join(timeout=_RETRY_SECONDS * 4)

    def _disconnect(self) -> None:
        if channel := self._channel:
            self._channel = None
            channel.close()
        if self._follower:
            self._follower.join()


def _read_file(header: pb.ReplyHeader) -> bytes:
    path = Path(os.fsdecode(header.file.path))
    if (data := read_if_intact(path, header.payload_bytes, header.file.digest)) is None:
        raise _UnreadableReplyError
    return data


def _receive(header: pb.ReplyHeader, parts: Iterator[pb.ExchangeResponse]) -> bytes:
    if len(data := header.first_chunk.data) == header.payload_bytes:
        return data
    payload = Reassembly(header.payload_bytes)
    payload.add(header.first_chunk)
    while not payload.is_complete:
        payload.add(next(parts).chunk)
    return payload.take()
