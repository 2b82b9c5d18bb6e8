"""The warm process that runs the user's `ClientApp`. `_worker.Worker` starts and drives it."""

import gc
import os
import queue
import signal
import socket
import sys
import threading
from pathlib import Path
from typing import Any

if __name__ == "__main__":
    # Flower imports httpx, which would load its optional command line, with Rich and Pygments.
    sys.modules["httpx._main"] = None  # type: ignore[assignment]

from flwr.app import Context, Message, RecordDict
from flwr.clientapp import ClientApp

from fedjoule import InputError
from fedjoule._progress import listening_to_progress
from fedjoule_agent._trainers import Frame, read_frame
from fedjoule_compat._app.seeding import seed_generators
from fedjoule_compat._flower import messages as _flower
from fedjoule_compat._sources import forget_modules
from fedjoule_proto._wire import Config, FailureCode
from fedjoule_proto.v1.common_pb2 import Envelope

_LARGE_MODEL_BYTES = 256 * 1024
# Flower's simulation sets these by itself, so an app may never have been given them by hand.
_PARTITION_KEYS = ("partition-id", "num-partitions")


class _Cancelled(BaseException):
    """Not an Exception, so that the app's own handlers let it through."""


class _WorkerProcess:
    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._inbox: queue.SimpleQueue[Frame] = queue.SimpleQueue()
        self._sending = threading.Lock()
        self._cancelled_job = 0
        self._interruptible_job: int | None = None

    def serve(self) -> None:
        signal.signal(signal.SIGUSR1, self._interrupt)
        threading.Thread(target=self._listen, daemon=True).start()
        our_modules, setup = set(sys.modules), self._inbox.get().header
        try:
            while True:
                directory = Path(setup["app"])
                setup = self._serve_app(directory, setup)
                # Libraries stay loaded, which is most of the time that a new process would take.
                forget_modules(directory, sys.modules.keys() - our_modules)
                gc.collect()
        except InputError as error:
            self._send(Frame({"kind": "failed", "reason": str(error)}))

    def _serve_app(self, directory: Path, setup: dict[str, Any]) -> dict[str, Any]:
        """Load the app, and answer jobs until the next setup, which is returned."""
        given = _flower.parse_config(setup["node_config"], "--node-config")
        # An app may build its model when it is imported, before any run's seed is known.
        seed_generators(0)
        app = _flower.FlowerApp(directory).load_client_app()
        node_config = setup["default_node_config"] | given
        self._send(Frame({"kind": "loaded"}))
        # Collections then visit only what the jobs have made.
        gc.collect()
        gc.freeze()
        while (frame := self._inbox.get()).header["kind"] == "job":
            self._send(self._answer(app, node_config, frame))
            if len(frame.payload) > _LARGE_MODEL_BYTES:
                # Flower's records can form cycles, which would keep many rounds' models.
                del frame
                gc.collect()
        gc.unfreeze()
        return frame.header

    def _listen(self) -> None:
        stream = self._connection.makefile("rb")
        try:
            while True:
                frame = read_frame(stream)
                if frame.header["kind"] == "cancel":
                    self._cancelled_job = frame.header["job"]
                    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR1)
                else:
                    self._inbox.put(frame)
        except (EOFError, OSError):
            # The agent is gone. Take along whatever the app has started.
            os.killpg(0, signal.SIGKILL)

    def _interrupt(self, *_: Any) -> None:
        if self._interruptible_job == self._cancelled_job:
            self._interruptible_job = None
            raise _Cancelled

    def _answer(self, app: ClientApp, node_config: Config, frame: Frame) -> Frame:
        try:
            try:
                self._interruptible_job = frame.header["job"]
                self._interrupt()
                return self._call_app(app, node_config, frame)
            finally:
                self._interruptible_job = None
        except _Cancelled:
            return _failure(FailureCode.NO_REPLY, "the task was cancelled")
        except (Exception, SystemExit) as error:
            reason = f"the ClientApp raised {_flower.describe_exception(error)}"
            if isinstance(error, KeyError) and str(error).strip("'") in _PARTITION_KEYS:
                reason += ". Give its agent --node-config 'partition-id=I num-partitions=N'"
            return _failure(FailureCode.APP_RAISED, reason)

    def _call_app(self, app: ClientApp, node_config: Config, frame: Frame) -> Frame:
        job = frame.header
        envelope = Envelope.FromString(bytes.fromhex(job["envelope"]))
        run = _flower.join_run(job["run_id"], envelope.node_id)
        state = _flower.decode_content(frame.state) if frame.state else RecordDict()
        context = Context(run.run_id, envelope.node_id, dict(node_config), state, job["run_config"])
        # Seeded for each task, so that a repeated exchange gives the same update.
        seed_generators(job["seed"], envelope.node_id, job["sequence"])
        with listening_to_progress(self._report_progress):
            reply = app(_flower.open_instruction(envelope, frame.payload), context)
        if not isinstance(reply, Message):
            reason = f"the ClientApp returned a {type(reply).__name__}, not a Message"
            return _failure(FailureCode.APP_RAISED, reason)
        if reply.has_error():
            return _failure(reply.error.code, f"the ClientApp answered: {reply.error.reason}")
        payload, state_after = map(_flower.encode_content, (reply.content, context.state))
        return Frame({"kind": "done"}, payload, state_after)

    def _report_progress(self, fraction: float) -> None:
        self._send(Frame({"kind": "progress", "fraction": fraction}))

    def _send(self, frame: Frame) -> None:
        with self._sending:
            for part in frame.parts():
                self._connection.sendall(part)


def _failure(code: int, reason: str) -> Frame:
    return Frame({"kind": "failed", "code": int(code), "reason": reason})


if __name__ == "__main__":
    _WorkerProcess(socket.socket(fileno=int(sys.argv[1]))).serve()
