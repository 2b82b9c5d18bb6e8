"""Tell one Flower app from another, without importing Flower."""

import hashlib
import os
import tomllib
from pathlib import Path

from fedjoule import InputError
from fedjoule_compat._sources import python_files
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
    for path in sorted(python_files(directory)):
        # A checkout on Windows is the same app.
        source = path.read_bytes().replace(b"\r\n", b"\n")
        digest.update(os.fsencode(path.relative_to(directory).as_posix()) + b"\0" + source + b"\0")
    return AppIdentity(
        name=str(project.get("name", "")),
        version=str(project.get("version", "")),
        fingerprint=digest.hexdigest()[:16],
    )
