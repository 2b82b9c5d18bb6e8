"""Where the agent keeps its files, and how it writes them."""

import hashlib
import json
import os
import tempfile
from pathlib import Path
from typing import Any

from fedjoule import InputError
from fedjoule._atomic import atomic_write
from fedjoule_agent._config import AgentConfig

REAL_SYSFS = Path("/sys")
_SYSTEM_STATE = Path("/var/lib/fedjoule-agent")


def find_sysfs(root: Path | None) -> Path:
    """The folder that stands for /sys, given that folder or one that holds it."""
    if root is None:
        return REAL_SYSFS
    if not root.is_dir():
        raise InputError(f"--sysfs {root} is not a folder. Give one that stands for /sys.")
    return (root / "sys" if (root / "sys").is_dir() else root).resolve()


def user_state_dir() -> Path:
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    return Path(home, "fedjoule-agent")


def state_dir(config: AgentConfig, sysfs: Path) -> Path:
    if config.state_dir is not None:
        return config.state_dir
    is_system = os.geteuid() == 0 or os.access(_SYSTEM_STATE, os.W_OK)
    folder = (
        _SYSTEM_STATE if is_system and not os.environ.get("XDG_STATE_HOME") else user_state_dir()
    )
    if sysfs == REAL_SYSFS:
        return folder
    # Another tree is another device.
    return folder / f"sysfs-{hashlib.sha256(bytes(sysfs)).hexdigest()[:12]}"


def check_writable(path: Path) -> None:
    """Fail now, and not after the work whose result is to go there."""
    if path.exists() and not path.is_file():
        raise InputError(f"cannot save to {path}: it is not a file.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"cannot save to {path}: {error.strerror}.") from None


def write_json(path: Path, data: Any, mode: int = 0o644) -> None:
    with atomic_write(path, mode) as file:
        file.write(json.dumps(data, indent=2, allow_nan=False).encode() + b"\n")
