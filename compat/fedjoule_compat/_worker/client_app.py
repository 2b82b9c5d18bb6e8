"""The warm process that runs the user's `ClientApp`. With > from the agent and < to it:

> setup     < loaded, or failed
> job       < progress..., then done or failed      > cancel, at any time
"""

import gc
import queue
import signal
import sys
import threading
from pathlib import Path
from typing import Any

from flwr.app import Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from fedjoule._buffers import return_freed_memory, reuse_model_memory
from fedjoule._errors import InputError
from fedjoule._progress import listening_to_progress
from fedjoule_compat._app import (
    AppFolder,
    WorkDone,
    call_with_work,
    content_parts,
    decode_content,
    describe_exception,
    instruction_from,
    parse_config,
    records_of,
    seed_generators,
    take_identity,
    traceback_of,
)
from fedjoule_compat._child import Frame, Parent
from fedjoule_compat._sources import forget_modules

_LARGE_MODEL_BYTES = 256 * 1024
# After this long without a job, the memory that was kept for the next one is given back.
_IDLE_SECONDS = 60.0
# Flower's simulation sets these by itself, so an app may never have been given them by hand.
_PARTITION_KEYS = ("partition-id", "num-partitions")


class _Cancelled(BaseException):
    """Not an Exception, so that the app's own handlers let it through."""


class _WorkerProcess:
    def __init__(self) -> None:
        self._cancelled_job = 0
        self._interruptible_job: int | None = None
        signal.signal(signal.SIGUSR1, self._interrupt)
        self._agent = Parent(self._cancel)

    def serve(self) -> None:
        our_modules, setup = set(sys.modules), self._agent.receive()
        try:
            while True:
                self._directory = Path(setup["app"])
                setup = self._serve_app(setup)
                # Libraries stay loaded, which is most of the time that a new process would take.
                forget_modules(self._directory, sys.modules.keys() - our_modules)
                gc.collect()
        except InputError as error:
            self._agent.send("failed", reason=str(error))

    def _serve_app(self, setup: Frame) -> Frame:
        """Load the app, and answer jobs until the next setup, which is returned."""
        given = parse_config(setup["node_config"], "--node-config")
        # An app may build its model when it is imported, before any run's seed is known.
        seed_generators(0)
        app = (folder := AppFolder(self._directory)).load_client_app()
        self._agent.send("loaded", missing=folder.missing_dependencies())
        # Collections then visit only what the jobs have made.
        gc.collect()
        gc.freeze()
        while (job := self._next_frame())["kind"] == "job":
            sizes = list(map(len, job["blobs"]))
            is_large = sum(sizes) > _LARGE_MODEL_BYTES
            reuse_model_memory(sum(sizes), max(sizes))
            self._answer(app, setup["default_node_config"] | given, job)
            if is_large:
                # Flower's records can form cycles, which would keep many rounds' models.
                gc.collect()
        gc.unfreeze()
        return job

    def _next_frame(self) -> Frame:
        try:
            return self._agent.receive(timeout=_IDLE_SECONDS)
        except queue.Empty:
            return_freed_memory()
        return self._agent.receive()

    def _cancel(self, frame: Frame) -> None:
        self._cancelled_job = frame["job"]
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR1)

    def _interrupt(self, *_: Any) -> None:
        if self._interruptible_job == self._cancelled_job:
            self._interruptible_job = None
            raise _Cancelled

    def _answer(self, app: ClientApp, node_config: dict[str, Any], job: Frame) -> None:
        send = self._agent.send
        try:
            try:
                self._interruptible_job = job["job"]
                self._interrupt()
                reply, done, state = self._call_app(app, node_config, job)
            finally:
                self._interruptible_job = None
            if not isinstance(reply, Message):
                name = type(reply).__name__
                send("failed", reason=f"the ClientApp returned a {name}, not a Message")
            elif reply.has_error():
                reason = f"the ClientApp answered: {reply.error.reason}"
                send("failed", reason=reason, code=int(reply.error.code))
            else:
                blobs = map(content_parts, (reply.content, state))
                send("done", *blobs, samples=_samples_in(reply.content), **done._asdict())
        except _Cancelled:
            send("failed", reason="the task was cancelled")
        except (Exception, SystemExit) as error:
            reason = f"the ClientApp raised {describe_exception(error, self._directory)}"
            if isinstance(error, KeyError) and any(key in error.args for key in _PARTITION_KEYS):
                reason += ". Give its agent --node-config 'partition-id=I num-partitions=N'"
            send("failed", reason=reason, traceback=traceback_of(error))

    def _call_app(
        self, app: ClientApp, node_config: dict[str, Any], job: Frame
    ) -> tuple[Any, WorkDone, RecordDict]:
        (*payload, stored_state), node_id = job.pop("blobs"), job["envelope"]["node_id"]
        take_identity(job["run_number"], node_id)
        state = decode_content(stored_state) if stored_state else RecordDict()
        context = Context(job["run_number"], node_id, node_config, state, job["run_config"])
        seed_generators(*job["seed"])
        with listening_to_progress(lambda done: self._agent.send("progress", fraction=done)):
            message = instruction_from(job["envelope"], *payload)
            # The app may let go of the model before it returns.
            del payload
            return *call_with_work(app, message, context, job["work"]), context.state


def _samples_in(content: RecordDict) -> float | None:
    for record in records_of(content, MetricRecord).values():
        count = record.get("num-examples", record.get("num_examples"))
        if isinstance(count, int | float) and 0 < count < float("inf"):
            return count
    return None


if __name__ == "__main__":
    _WorkerProcess().serve()
