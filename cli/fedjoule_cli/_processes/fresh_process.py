"""Run a user's app in a process of its own, so that nothing it keeps reaches the next run."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from fedjoule import FedjouleError, InfeasibleError, InputError

_STOP_SECONDS = 10.0


@contextmanager
def child_process(command: Sequence[str], log: Path) -> Iterator["subprocess.Popen[bytes]"]:
    """Its standard input and output are pipes. It is stopped on leaving, if it still runs."""
    log.parent.mkdir(parents=True, exist_ok=True)
    pipe = subprocess.PIPE
    with (
        log.open("wb") as errors,
        # In a session of its own, so that Ctrl-C is not taken for its failure.
        subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=errors, start_new_session=True
        ) as process,
    ):
        try:
            yield process
        finally:
            stop_processes([process])


def own_command(program: str) -> list[str]:
    """`fedjoule` or `fedjoule-agent`, as a child that stops when this process dies."""
    return [sys.executable, "-P", "-m", "fedjoule_cli._child", str(os.getpid()), program]


def stop_processes(processes: Sequence["subprocess.Popen[bytes]"]) -> None:
    """Ask them all, and kill those that take too long."""
    give_up_at = time.monotonic() + _STOP_SECONDS
    for process in processes:
        process.terminate()
    for process in processes:
        try:
            with suppress(subprocess.TimeoutExpired):
                process.wait(max(give_up_at - time.monotonic(), 0))
        finally:
            process.kill()
            process.wait()


def reported_error(answer: Mapping[str, Any]) -> FedjouleError:
    """The error that a child printed as JSON."""
    if answer["error"] == InfeasibleError.code:
        return InfeasibleError(answer["message"], answer.get("min_duration_seconds"))
    return (InputError if answer["error"] == InputError.code else FedjouleError)(answer["message"])


def sudden_end(status: int, log: Path) -> FedjouleError:
    """The error for a child that ended without an answer."""
    last_line = log.read_text(errors="replace").strip().rpartition("\n")[2][-300:]
    how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
    return FedjouleError(f"the app's process {how}" + (last_line and f", after: {last_line}"))
