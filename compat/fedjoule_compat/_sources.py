"""Which Python files are an app's own, as opposed to its libraries'."""

import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path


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
    for path in directory.iterdir():
        if path.name.startswith(".") or path.name in ("__pycache__", "build"):
            continue
        if path.suffix == ".py" and path.is_file():
            yield path
        elif path.is_dir() and not path.is_symlink() and os.access(path, os.R_OK | os.X_OK):
            is_environment = (path / "pyvenv.cfg").exists()
            yield from () if is_environment else python_files(path)
