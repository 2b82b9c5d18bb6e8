"""What an agent needs from whatever runs the user's training code."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from fedjoule import FedjouleError
from fedjoule_proto.v1.agent_pb2 import Prepare, Task
from fedjoule_proto.v1.common_pb2 import AppIdentity


class TaskError(FedjouleError):
    """A task has no reply. `failure_code` is Flower's code for why."""

    def __init__(self, failure_code: int, reason: str) -> None:
        super().__init__(reason)
        self.failure_code = failure_code


class Trainer(ABC):
    app: AppIdentity
    # True until the app has trained once in this process. Apps load their data on first use.
    is_cold: bool = False

    @abstractmethod
    async def start(self) -> None:
        """Get warm. Raises `InputError` if the app cannot be loaded."""

    @abstractmethod
    async def prepare(self, run: Prepare) -> None:
        """Get ready for a run, which may be the one already in progress."""

    @abstractmethod
    async def answer(
        self, task: Task, payload: bytes, on_progress: Callable[[float], None]
    ) -> bytes:
        """The content of the app's reply. Cancelling this stops the app. Raises `TaskError`."""

    @abstractmethod
    async def close(self) -> None: ...
