"""Which Python files are an app's own, as opposed to its libraries'."""

import os
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

_BATCHES = re.compile(rb"^[^#\n]*(\bfedjoule\.batches\b|from fedjoule import .*\bbatches\b)", re.M)


def names_batches(directory: Path) -> bool:
    """Whether the app seems to use `fedjoule.batches`. Its first round shows for certain."""
    return any(_BATCHES.search(path.read_bytes()) for path in python_files(directory))


def forget_modules(directory: Path, names: Iterable[str]) -> None:
    """Have the next import run these modules again, where they are the app's own."""
    sources = {str(path) for path in python_files(directory)}
    for name in names:
        if getattr(sys.modules.get(name), "__dict__", {}).get("__file__") in sources:
            del sys.modules[name]
            package, _, attribute = name.rpartition(".")
            # A package without an __init__.py stays, and would hand out the old module.
            getattr(sys.modules.get(package), "__dict__", {}).pop(attribute, None)


def python_files(directory: Path) -> Iterator[Path]:
    """The folder may also hold a million data files, so none of those costs a system call."""
    with os.scandir(directory) as entries:
        for entry in entries:
            if entry.name.startswith(".") or entry.name in ("__pycache__", "build"):
                continue
            if entry.name.endswith(".py") and Path(entry).is_file():
                yield Path(entry)
            elif entry.is_dir(follow_symlinks=False) and os.access(entry, os.R_OK | os.X_OK):
                is_environment = Path(entry, "pyvenv.cfg").exists()
                yield from () if is_environment else python_files(Path(entry))
