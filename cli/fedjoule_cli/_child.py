"""Run a command that stops when its parent dies, even by SIGKILL: PARENT_PID PROGRAM ARGUMENT..."""

import os
import signal
import sys
import threading
import time

from fedjoule_agent._main import main as agent_main
from fedjoule_cli._main import main

_LOOK_SECONDS = 0.5


def _stop_with(parent_pid: int) -> None:
    while os.getppid() == parent_pid:
        time.sleep(_LOOK_SECONDS)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_stop_with, args=(int(sys.argv.pop(1)),), daemon=True).start()
    {"fedjoule": main, "fedjoule-agent": agent_main}[sys.argv.pop(1)]()
