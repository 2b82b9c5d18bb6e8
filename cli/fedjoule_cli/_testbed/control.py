"""A running testbed's scratch folder, and the socket in it through which links are cut and healed.

The testbed makes each change itself, so no command can reach a namespace that is not a testbed's.
"""

import contextlib
import fcntl
import json
import os
import shutil
import socket
import socketserver
import tempfile
import threading
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fedjoule import FedjouleError, InputError
from fedjoule._console import stderr
from fedjoule_cli._processes.fresh_process import reported_error
from fedjoule_cli._testbed.network import Network
from fedjoule_cli._testbed.shapes import unknown_device

_VERSION = 1
_PREFIX = "fedjoule-testbed-"
# Made once the folder is locked, so a folder that has it and is not locked is abandoned.
_OWNER_FILE = "pid"
_ANSWER_SECONDS = 30.0


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """Also removes those of testbeds that were killed."""
    _running()
    with tempfile.TemporaryDirectory(prefix=_PREFIX) as name, _opened(Path(name)) as descriptor:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        Path(name, _OWNER_FILE).write_text(str(os.getpid()))
        yield Path(name)


@contextlib.contextmanager
def taking_orders(folder: Path, network: Network) -> Iterator[None]:
    class Handler(socketserver.StreamRequestHandler):
        timeout = _ANSWER_SECONDS

        def handle(self) -> None:
            with contextlib.suppress(OSError, ValueError):
                answer = _obey(network, json.loads(self.rfile.readline()))
                self.wfile.write(json.dumps(answer).encode())

    with (
        _opened(folder) as descriptor,
        socketserver.UnixStreamServer(_socket_path(descriptor), Handler) as server,
    ):
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


def order(pid: int | None, ids: Sequence[str], *, partitioned: bool) -> list[dict[str, Any]]:
    """Cut or heal these devices' links, or all if none is named. Returns the state of each link."""
    folder = _choose(pid)
    request = {"version": _VERSION, "ids": list(ids), "partitioned": partitioned}
    try:
        with _opened(folder) as descriptor, socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(_ANSWER_SECONDS)
            connection.connect(_socket_path(descriptor))
            connection.sendall(json.dumps(request).encode() + b"\n")
            with connection.makefile("rb") as stream:
                answer = json.load(stream)
    except (OSError, ValueError):
        raise FedjouleError("the testbed does not answer. It is starting, or has ended.") from None
    if "error" in answer:
        raise reported_error(answer)
    links: list[dict[str, Any]] = answer["links"]
    return links


def _obey(network: Network, request: dict[str, Any]) -> dict[str, Any]:
    try:
        if request.get("version") != _VERSION:
            raise FedjouleError("the testbed was started by another version of fedjoule.")
        for id in request["ids"]:
            if id not in network.shapes:
                raise InputError(unknown_device(id, list(network.shapes)))
        is_cut = request["partitioned"]
        for id in request["ids"] or network.shapes:
            if (id in network.partitioned) != is_cut:
                network.set_partitioned(id, is_cut)
                stderr.print(f"testbed: device {id!r} is {'partitioned' if is_cut else 'healed'}")
    except FedjouleError as error:
        return {"error": error.code, "message": str(error)}
    links = [
        {"id": id, "partitioned": id in network.partitioned, **asdict(shape)}
        for id, shape in network.shapes.items()
    ]
    return {"links": links}


def _choose(pid: int | None) -> Path:
    running = _running()
    if not running:
        raise FedjouleError(
            "no testbed is running. Start `fedjoule testbed`, as this user and with this TMPDIR."
        )
    if pid is None and len(running) == 1:
        return next(iter(running.values()))
    if str(pid) not in running:
        raise InputError(f"give --pid, with one of the running testbeds: {', '.join(running)}.")
    return running[str(pid)]


def _running() -> dict[str, Path]:
    """The folders of this user's testbeds, by process id. Abandoned ones are removed."""
    running = {}
    for folder in sorted(Path(tempfile.gettempdir()).glob(f"{_PREFIX}*")):
        with contextlib.suppress(OSError), _opened(folder) as descriptor:
            if os.fstat(descriptor).st_uid != os.geteuid():
                continue
            pid = (folder / _OWNER_FILE).read_text(errors="replace")
            try:
                fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                running[pid] = folder
            else:
                shutil.rmtree(folder)
    return running


@contextlib.contextmanager
def _opened(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _socket_path(folder_descriptor: int) -> str:
    # A socket's path has at most 107 bytes, and a folder's may have more.
    return f"/proc/self/fd/{folder_descriptor}/control"
