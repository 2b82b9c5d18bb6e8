"""Delay for kernels without netem: VDE's `wirefilter` carries frames between two tap interfaces."""

import subprocess
import tempfile
from pathlib import Path

from fedjoule import InputError
from fedjoule_cli._testbed.namespace import Namespace, ToolError, find_program


def has_netem() -> bool:
    namespace = Namespace()
    try:
        namespace.configure("tc", "qdisc add dev lo root netem")
    except ToolError:
        return False
    finally:
        namespace.close()
    return True


class DelayLine:
    """Makes two interfaces in `namespace`. What enters one leaves the other after the delay."""

    def __init__(self, namespace: Namespace, interfaces: tuple[str, str], seconds: float) -> None:
        if not (program := find_program("wirefilter")):
            raise InputError(
                "--delay needs the kernel's netem, or else the program wirefilter. "
                "Run `modprobe sch_netem` or `apt install vde2`, or leave --delay out."
            )
        with tempfile.TemporaryDirectory() as folder:
            # A colon parts its two plugs, so it takes an address such as tap://a only from a file.
            for name in interfaces:
                Path(folder, name).write_text(f"tap://{name}\n")
            plugs = ":".join(f"./{name}" for name in interfaces)
            self._process = subprocess.Popen(
                [*namespace.prefix, program, "-v", plugs, "-d", f"{1e3 * seconds:.3f}"],
                cwd=folder,
                # It ends when this pipe closes, and so never outlives the testbed.
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                text=True,
                start_new_session=True,
            )
            assert self._process.stderr is not None
            first_line = self._process.stderr.readline().strip()
        if not first_line.endswith("starting..."):
            self.close()
            raise ToolError(f"the testbed's network cannot be set up: wirefilter: {first_line}")

    def close(self) -> None:
        with self._process:
            self._process.kill()
