"""Whether training runs on a GPU, whose speed the CPU's clock does not set."""

import os
import re
from contextlib import suppress
from pathlib import Path

from fedjoule_agent.drivers import _system

_GPU_PATHS = ("module/nvidia", "class/kfd/kfd")
_JETSON_PATHS = ("module/nvgpu", "devices/gpu.0", "devices/platform/gpu.0", "kernel/debug/bpmp")
_GPU_DEVICE = re.compile(r"/dev/(nvidia\d|nvhost-(\w+-)?gpu|nvgpu/|kfd)")
# TensorFlow, Keras, JAX and CuPy take a GPU without being asked.
_GPU_CODE = re.compile(
    rb"""["']cuda(:\d+)?["']|\.cuda\(|^\s*(import|from)\s+(tensorflow|keras|jax|cupy)\b""",
    re.MULTILINE,
)


def has_gpu(sysfs: Path) -> bool:
    """One that frameworks can train on: NVIDIA's, a Jetson's, or AMD's with its compute driver."""
    return any((sysfs / path).exists() for path in _GPU_PATHS) or is_jetson(sysfs)


def is_jetson(sysfs: Path) -> bool:
    tree = sysfs / "firmware/devicetree/base"
    names = " ".join(_system.optional_text(tree / name) or "" for name in ("model", "compatible"))
    if re.search("jetson|nvidia,tegra", names, re.IGNORECASE):
        return True
    return any(os.path.lexists(sysfs / path) for path in _JETSON_PATHS)


def asks_for_gpu(app_dir: Path) -> bool:
    """A guess from the app's source, for use until calibration has watched it train."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return False
    for folder, subfolders, files in os.walk(app_dir):
        subfolders[:] = [
            name
            for name in subfolders
            if not name.startswith(".") and not Path(folder, name, "pyvenv.cfg").exists()
        ]
        for name in files:
            with suppress(OSError):
                if name.endswith(".py") and _GPU_CODE.search(Path(folder, name).read_bytes()):
                    return True
    return False


def a_child_holds_gpu(processes: Path = Path("/proc")) -> bool:
    """Whether a process that this one started has a GPU open."""
    for status in processes.glob("[0-9]*/status"):
        with suppress(OSError):
            if b"\nPPid:\t%d\n" % os.getpid() in status.read_bytes() and _holds_gpu(status.parent):
                return True
    return False


def _holds_gpu(process: Path) -> bool:
    for descriptor in process.glob("fd/*"):
        with suppress(OSError):
            if _GPU_DEVICE.match(str(descriptor.readlink())):
                return True
    return False
