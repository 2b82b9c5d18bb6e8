"""Train in the foreground, as `run` and `demo` do."""

import gc
import logging
from pathlib import Path

from fedjoule._console import stderr
from fedjoule._model import RunResult
from fedjoule_cli._terminal.output import plugin_output_aside
from fedjoule_compat._flower import FlowerApp
from fedjoule_orchestrator._memory import keep_freed_memory, share_one_heap
from fedjoule_proto._channels import Endpoint
from fedjoule_proto.v1.operator_pb2 import RunRequest
from fedjoule_runner._live_view import LiveView
from fedjoule_runner._training import train


class _FlowerLog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        stderr.print(f"flower: {record.getMessage()}", style="dim", soft_wrap=True)


def train_in_view(
    app: FlowerApp,
    request: RunRequest,
    endpoint: Endpoint,
    model_dir: Path | None,
    *,
    flower_log_level: int = logging.ERROR,
    can_resume: bool = False,
) -> tuple[RunResult, set[str]]:
    """The result, and the warnings that have been shown. `can_resume` is as for `train`."""
    share_one_heap()
    keep_freed_memory()
    # Each round of a large model ends in a full collection, which need not visit the libraries.
    gc.freeze()
    flower_log = logging.getLogger("flwr")
    flower_log.setLevel(flower_log_level)
    # Flower's own handler writes colour codes into pipes, and through the live table.
    flower_log.handlers = [_FlowerLog()]
    with LiveView() as view, plugin_output_aside():
        return train(app, request, endpoint, view, model_dir, can_resume=can_resume), view.warned
