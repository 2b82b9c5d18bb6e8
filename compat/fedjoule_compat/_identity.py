"""Tell one Flower app from another, and its code from its libraries, without importing Flower."""

import hashlib
import os
import sys
import tomllib
from collections.abc import Iterable, Iterator
from pathlib import Path

from fedjoule import InputError
from fedjoule_proto.v1.common_pb2 import AppIdentity


def identify_app(directory: Path) -> AppIdentity:
    """The app's name and version, and a hash of its Python files."""
    manifest = directory / "pyproject.toml"
    try:
        project = tomllib.loads(manifest.read_text(encoding="utf-8")).get("project")
    except OSError as error:
        raise InputError(
            f"{directory} is not a Flower app: cannot read {manifest} ({error.strerror}). "
            "Give the folder that holds the app's pyproject.toml; `fedjoule init` writes one."
        ) from None
    except ValueError as error:
        raise InputError(f"{manifest}: {error}") from None
    if not isinstance(project, dict):
        raise InputError(f"{manifest}: add a [project] table with a name and a version.")
    digest = hashlib.sha256()
    for path in sorted(_python_files(directory)):
        # A checkout on Windows is the same app.
        source = path.read_bytes().replace(b"\r\n", b"\n")
        digest.update(os.fsencode(path.relative_to(directory).as_posix()) + b"\0" + source + b"\0")
    return AppIdentity(
        name=str(project.get("name", "")),
        version=str(project.get("version", "")),
        fingerprint=digest.hexdigest()[:16],
    )


def describe_app(app: AppIdentity) -> str:
    return f"{app.name} {app.version} ({app.fingerprint})"


def forget_modules(directory: Path, names: Iterable[str]) -> None:
    """Have the next import run these modules again, where they are the app's own."""
    sources = {str(path) for path in _python_files(directory)}
    for name in names:
        if getattr(sys.modules.get(name), "__dict__", {}).get("__file__") in sources:
            del sys.modules[name]
            package, _, attribute = name.rpartition(".")
            # A package without an __init__.py stays, and would hand out the old module.
            getattr(sys.modules.get(package), "__dict__", {}).pop(attribute, None)


def _python_files(directory: Path) -> Iterator[Path]:
    for path in directory.iterdir():
        if path.name.startswith(".") or path.name in ("__pycache__", "build"):
            continue
        if path.suffix == ".py" and path.is_file():
            yield path
        elif path.is_dir() and not path.is_symlink() and os.access(path, os.R_OK | os.X_OK):
            is_environment = (path / "pyvenv.cfg").exists()
            yield from () if is_environment else _python_files(path)
