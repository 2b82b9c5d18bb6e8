"""What an agent needs from whatever runs the user's training code."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from fedjoule import FedjouleError
from fedjoule._control import Work
from fedjoule_proto._wire import config_from_wire, work_from_wire
from fedjoule_proto.v1.agent_pb2 import Prepare, Task
from fedjoule_proto.v1.common_pb2 import AppIdentity

OnProgress = Callable[[float], None]


class TaskError(FedjouleError):
    """A task has no reply. `failure_code` is Flower's code for why. `traceback` is the app's."""

    def __init__(self, failure_code: int, reason: str, traceback: str = "") -> None:
        super().__init__(reason)
        self.failure_code, self.traceback = failure_code, traceback


class Reply(NamedTuple):
    # Empty where the reply travels through a SuperLink without compression.
    payload: bytes
    size_bytes: int
    # The app's own "num-examples".
    samples: float | None = None
    # For a task with work: the steps that it took, and its loader's length if it used `batches`.
    steps: float | None = None
    batches_per_step: float | None = None
    # Why it was not corrected for uneven work, though the plan asked for that.
    uncorrected: str | None = None


class Trainer(ABC):
    app: AppIdentity
    # True until the app has trained once in this process. Apps load their data on first use.
    is_cold: bool = False
    missing_dependencies: Sequence[str] = ()

    async def current_app(self) -> AppIdentity:
        """The one that the next run would get. Raises `InputError`."""
        return self.app

    @abstractmethod
    async def start(self) -> None:
        """Get warm. Raises `InputError` if the app cannot be loaded."""

    @abstractmethod
    async def prepare(self, run: Prepare) -> None:
        """Get ready for a run, which may be the one already in progress."""

    @abstractmethod
    async def answer(
        self, task: Task, payload: bytes | memoryview, on_progress: OnProgress
    ) -> Reply:
        """Cancelling this stops the app. Raises `TaskError`.

        A `memoryview` may be released once the app has its bytes, which frees the model here.
        """

    @abstractmethod
    async def close(self) -> None: ...


def job_fields(run: Prepare, task: Task) -> dict[str, Any]:
    """What the app's process is told about a task, be it our worker or a SuperNode's."""
    config = config_from_wire(run.run_config)
    work = work_from_wire(task.work) if task.HasField("work") else None
    return {
        "run_config": work.run_config(config) if work else config,
        "work": work and work._asdict(),
        # One for each task, so that a repeated exchange gives the same update.
        "seed": [run.seed, task.envelope.node_id, task.sequence],
    }


def work_done(job: Mapping[str, Any], answer: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of `Reply` that say how much the app's process has trained."""
    if job["work"] is None:
        return {}
    said = (answer.get(name) for name in ("steps", "batches_per_step"))
    steps, batches = (n if isinstance(n, int | float) and 0 < n < math.inf else None for n in said)
    steps = Work(**job["work"]).steps_done(steps, job["run_config"])
    return {"steps": steps, "batches_per_step": batches}
