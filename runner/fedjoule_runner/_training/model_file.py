"""Save a run's model."""

import os
import zipfile
from collections.abc import Mapping
from pathlib import Path

from fedjoule import InputError
from fedjoule._atomic import atomic_write

FILE_NAME = "model.npz"


def require_writable(folder: Path) -> None:
    """Before the run, so that its model is not lost at the end."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(f"the model cannot be saved under {folder}. Choose a folder with --out.")


def save_model(arrays: Mapping[str, bytes], path: Path) -> None:
    """An earlier file stays if this fails. Raises `OSError`."""
    # Flower holds each array in NumPy's own file format, and an .npz is a zip of those.
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, data in arrays.items():
            archive.writestr(f"{name}.npy", data)
