"""The client mod: it lets the agent beside a SuperNode pace the app, and time its reply."""

import contextlib
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, cast

from flwr.app import ConfigRecord, Context, Error, Message, RecordDict

from fedjoule._control import Work
from fedjoule._progress import listening_to_progress
from fedjoule_compat._app import (
    WorkDone,
    call_with_work,
    count_bytes,
    decode_content,
    describe_exception,
    encode_content,
    seed_generators,
    traceback_of,
)
from fedjoule_compat._child import Channel
from fedjoule_flower import _task_record
from fedjoule_proto._codec import scale_reply
from fedjoule_proto._wire import FailureCode

ClientAppCallable: TypeAlias = Callable[[Message, Context], Message]

SOCKET_KEY = "fedjoule-socket"
_ANSWER_SECONDS = 30.0


class _NoAgentError(Exception):
    pass


class _Cancelled(BaseException):
    """Not an Exception, so that the app's own handlers let it through."""


def agent_mod(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    """Put this first among a `ClientApp`'s mods: `ClientApp(mods=[agent_mod, ...])`.

    It calls the agent at `fedjoule-socket` in the node config of `context`. A `message` that did
    not come from a steered `ServerApp` on a SuperLink passes to `call_next` untouched.
    """
    if (task_id := _task_record.take_task_id(message.content)) is None:
        return call_next(message, context)
    try:
        with contextlib.closing(_AgentCall(context.node_config.get(SOCKET_KEY))) as agent:
            if task_id != _task_record.GREETING:
                return _work(agent, _begin(agent, task_id, message), message, context, call_next)
            device = ConfigRecord({"device": agent.ask("hello")["id"], "relays-coded": True})
            return Message(RecordDict({_task_record.KEY: device}), reply_to=message)
    except _NoAgentError as error:
        return Message(Error(FailureCode.DEVICE_GONE, str(error)), reply_to=message)
    except _Cancelled:
        return Message(Error(FailureCode.NO_REPLY, "the task was cancelled"), reply_to=message)


def _begin(agent: "_AgentCall", task_id: str, message: Message) -> dict[str, Any]:
    """The agent decodes a compressed message, since only it lasts from one round to the next."""
    if (coded := _task_record.coded_in(message.content)) is None:
        return agent.ask("begin", task=task_id)
    job = agent.ask("begin", coded, task=task_id)
    message.content = decode_content(b"".join(job.pop("blobs")))
    return job | {"is_coded": True}


def _work(
    agent: "_AgentCall",
    job: dict[str, Any],
    message: Message,
    context: Context,
    call_next: ClientAppCallable,
) -> Message:
    # A copy, since Flower keeps the context, and refuses one whose run config has changed.
    node_config = job["node_config"] | context.node_config
    ours = Context(**vars(context) | {"node_config": node_config, "run_config": job["run_config"]})
    seed_generators(*job["seed"])
    # An agent of the first release gives no work.
    work = job.get("work")
    sent = encode_content(message.content) if work and work["work_correction"] else None
    try:
        with agent.watching(), listening_to_progress(agent.report_progress):
            reply, done = call_with_work(call_next, message, ours, work)
    except Exception as error:
        reason = f"the ClientApp raised {describe_exception(error)}"
        agent.send("failed", reason=reason[:2000], traceback=traceback_of(error))
        raise
    context.state = ours.state
    if not isinstance(reply, Message):
        agent.send("failed", reason=f"the ClientApp returned a {type(reply).__name__}")
    elif reply.has_error():
        agent.send("failed", reason=f"the ClientApp answered: {reply.error.reason}"[:2000])
    else:
        uncorrected = sent and _correct_for_uneven_work(reply, sent, job, done)
        size_bytes = count_bytes(reply.content)
        to_code = [encode_content(reply.content)] if job.get("is_coded") else []
        agent.send("done", *to_code, bytes=size_bytes, uncorrected=uncorrected, **done._asdict())
        coded = agent.await_slot()
        if to_code:
            reply.content = _task_record.wrap_coded(b"".join(coded))
    return cast(Message, reply)


def _correct_for_uneven_work(
    reply: Message, sent: bytes, job: dict[str, Any], done: WorkDone
) -> str | None:
    """Returns why that cannot be done, if so."""
    work = Work(**job["work"])
    factor = work.update_scale(work.steps_done(done.steps, job["run_config"]))
    scaled = scale_reply(encode_content(reply.content), sent, factor)
    reply.content = decode_content(scaled.payload)
    return scaled.refusal


class _AgentCall(Channel):
    def __init__(self, path: object) -> None:
        if path is None:
            raise _NoAgentError(
                f'its SuperNode names no agent. Add {SOCKET_KEY}="PATH" to its --node-config, '
                "and start `fedjoule-agent run --socket PATH` beside it"
            )
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(_ANSWER_SECONDS)
        try:
            connection.connect(str(path))
        except OSError as error:
            connection.close()
            raise _NoAgentError(
                f"no agent answers at {path} ({error.strerror or error}). Start "
                f"`fedjoule-agent run --socket {path}` there, for the SuperNode's user"
            ) from None
        super().__init__(connection)
        self._is_interruptible = False
        self._to_send: list[bytes] | None = None
        self._last_word = threading.Event()

    def ask(self, kind: str, *blobs: bytes, **fields: Any) -> dict[str, Any]:
        self.send(kind, *blobs, **fields)
        try:
            # Decoding a large model may take a small board minutes.
            answer = self.receive(None if blobs else _ANSWER_SECONDS)
        except (EOFError, TimeoutError) as error:
            raise _NoAgentError(f"its agent gave no answer: {error}") from None
        if answer["kind"] == "refused":
            raise _NoAgentError(f"its agent refused: {answer['reason']}")
        return answer

    def report_progress(self, fraction: float) -> None:
        self.send("progress", fraction=fraction)

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Stop the app if the agent hangs up: a SuperNode takes no message until it has ended."""
        is_main = self._is_interruptible = threading.current_thread() is threading.main_thread()
        if is_main:
            signal.signal(signal.SIGUSR1, self._interrupt)
        try:
            threading.Thread(target=self._listen, daemon=True).start()
            yield
        finally:
            self._is_interruptible = False

    def await_slot(self) -> list[bytes]:
        """Returns the coded reply, if the agent was given one to code."""
        self._last_word.wait()
        if self._to_send is None:
            raise _Cancelled
        return self._to_send

    def _listen(self) -> None:
        with contextlib.suppress(EOFError):
            if (word := self.receive())["kind"] == "send":
                self._to_send = word["blobs"]
        self._last_word.set()
        if self._is_interruptible:
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR1)

    def _interrupt(self, *_: object) -> None:
        if self._is_interruptible:
            self._is_interruptible = False
            raise _Cancelled
