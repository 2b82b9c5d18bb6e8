"""A child and its parent. Neither the child nor what it starts outlives the other."""

import os
import queue
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from fedjoule_compat._child.frames import Channel, Frame

# As `-P -m`, which Python 3.10 lacks: no file in the working folder can pose as a library.
_RUN_MODULE = (
    "import sys; sys.path[:] = filter(None, sys.path); import runpy; "
    "runpy.run_module(sys.argv.pop(1), run_name='__main__', alter_sys=True)"
)


class ChildProcess(Channel):
    """Runs a module, which answers through `Parent`. The `options` are those of `Popen`."""

    def __init__(self, module: str, python: Path | str = sys.executable, **options: Any) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [python, "-c", _RUN_MODULE, module, str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                # Ctrl-C is not taken for its failure, and its own children can be found.
                start_new_session=True,
                # What it prints is a log, and must not mix with a command's result.
                **{"stdout": sys.__stderr__, **options},
            )
        super().__init__(ours)
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()

    @property
    def status(self) -> int | None:
        """None while it runs."""
        return self._process.returncode

    def wait(self) -> int:
        return self._process.wait()

    def close(self) -> None:
        """Kill it, and wait until it has gone."""
        if self.status is None:
            self._kill_group()
        self._watcher.join()
        super().close()

    def _watch(self) -> None:
        # Its own children hold its end of the socket open, so that would not show its death.
        self._process.wait()
        self._kill_group()
        self.hang_up()

    def _kill_group(self) -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)


class Parent:
    """A child's end. A frame of the kind "cancel" goes to `on_cancel` at once, in a thread."""

    def __init__(self, on_cancel: Callable[[Frame], None] = lambda _: None) -> None:
        connection = socket.socket(fileno=int(sys.argv.pop()))
        connection.set_inheritable(False)
        channel = Channel(connection)
        inbox: queue.SimpleQueue[Frame] = queue.SimpleQueue()
        self.send, self.receive = channel.send, inbox.get

        def listen() -> None:
            try:
                while True:
                    frame = channel.receive()
                    (on_cancel if frame["kind"] == "cancel" else inbox.put)(frame)
                    # It may hold a model.
                    del frame
            finally:
                # The parent is gone, and the main thread may be stuck in the user's code.
                os.killpg(0, signal.SIGKILL)

        threading.Thread(target=listen, daemon=True).start()
