"""Get a real training message from the app's own `ServerApp`, with no orchestrator."""

import asyncio
import contextlib
import json
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from fedjoule import InputError
from fedjoule_agent._trainers.worker import _spawn_options
from fedjoule_proto._wire import Config
from fedjoule_proto.v1.common_pb2 import Envelope

RUN_ID = "calibration"
_PATIENCE_SECONDS = 600


class Instruction(NamedTuple):
    envelope: Envelope
    payload: bytes
    run_config: Config


async def first_instruction(
    app_dir: Path, run_config: Sequence[str], node_config: Sequence[str], user: str | None
) -> Instruction:
    """The app's code runs in a process of its own, as the training user."""
    request = {"app": str(app_dir.resolve()), "run_config": run_config, "node_config": node_config}
    try:
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "fedjoule_compat._worker.first_message"),
            json.dumps(request),
            # It ends when this pipe closes, as it does if we are killed.
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            start_new_session=True,
            **_spawn_options(user, single_threaded=False),
        )
    except OSError as error:
        raise InputError(f"{user} cannot run {sys.executable}: {error.strerror}.") from None
    assert process.stdin and process.stdout
    try:
        async with asyncio.timeout(_PATIENCE_SECONDS):
            output = await process.stdout.read()
    except TimeoutError:
        raise InputError(f"the ServerApp sent no training in {_PATIENCE_SECONDS} s.") from None
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.stdin.close()
        await process.wait()
    header, _, payload = output.partition(b"\n")
    if not header:
        raise InputError(f"the ServerApp's process ended with status {process.returncode}.")
    answer = json.loads(header)
    if "error" in answer:
        raise InputError(answer["error"])
    envelope = Envelope.FromString(bytes.fromhex(answer["envelope"]))
    return Instruction(envelope, payload, answer["run_config"])
