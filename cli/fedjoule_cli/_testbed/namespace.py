"""Network namespaces that have no name, and so cannot clash or be left behind.

The kernel removes one, with its links, queues and rules, once its last process has ended.
"""

import ctypes
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from fedjoule import FedjouleError

_CLONE_NEWNET = 0x40000000
_PACKAGES = {"ip": "iproute2", "tc": "iproute2", "nft": "nftables", "nsenter": "util-linux"}


class ToolError(FedjouleError):
    """`ip`, `tc` or `nft` has failed."""


def require_support() -> None:
    if sys.platform != "linux":
        raise FedjouleError("the testbed needs Linux. `fedjoule demo` runs without it.")
    if os.geteuid() != 0:
        raise FedjouleError(
            "the testbed needs root, to make network namespaces. Run it with sudo, or run "
            "`fedjoule demo`, which needs none."
        )
    if missing := sorted(
        {package for name, package in _PACKAGES.items() if not find_program(name)}
    ):
        raise FedjouleError(f"the testbed needs more programs: apt install {' '.join(missing)}")


class Namespace:
    """Starts empty. Only through one of these does the testbed run a network tool."""

    def __init__(self) -> None:
        # In a thread that then ends, so that the caller stays where it is.
        with ThreadPoolExecutor(1) as thread:
            self._descriptor = thread.submit(_unshare).result()
        self.path = f"/proc/{os.getpid()}/fd/{self._descriptor}"
        # Put before a command, this runs it inside.
        self.prefix = (str(find_program("nsenter")), f"--net={self.path}", "--")

    def enter(self) -> None:
        """Move this thread inside, with the threads and processes that it starts from now on."""
        _call("setns", self._descriptor, _CLONE_NEWNET)

    def configure(self, tool: str, *lines: str) -> None:
        batch = ("-f", "-") if tool == "nft" else ("-batch", "-")
        done = subprocess.run(
            [*self.prefix, str(find_program(tool)), *batch],
            input="\n".join(lines) + "\n",
            capture_output=True,
            text=True,
            # Ctrl-C must not show as a failure of the tool.
            start_new_session=True,
        )
        if done.returncode:
            cause = done.stderr.strip().partition("\n")[0]
            raise ToolError(f"the testbed's network cannot be set up: {tool}: {cause}")

    def close(self) -> None:
        os.close(self._descriptor)


def find_program(program: str) -> str | None:
    return shutil.which(program) or shutil.which(program, path="/usr/sbin:/sbin")


def _unshare() -> int:
    _call("unshare", _CLONE_NEWNET)
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


def _call(function: str, *arguments: int) -> None:
    # `os` has these only from Python 3.12.
    if getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments):
        raise FedjouleError(
            f"cannot make a network namespace: {os.strerror(ctypes.get_errno())}. The testbed "
            "needs CAP_SYS_ADMIN and CAP_NET_ADMIN, which root in a container usually lacks."
        )
