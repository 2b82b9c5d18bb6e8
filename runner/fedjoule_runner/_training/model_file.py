"""Save a run's model."""

import os
import zipfile
from pathlib import Path

from flwr.app import ArrayRecord

from fedjoule import FedjouleError, InputError
from fedjoule._atomic import atomic_write


def require_writable(folder: Path) -> None:
    """Before the run, so that its model is not lost at the end."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(f"the model cannot be saved under {folder}. Choose a folder with --out.")


def save_model(model: ArrayRecord, folder: Path) -> str:
    path = folder / "model.npz"
    try:
        # Flower holds each array in NumPy's own file format, and an .npz is a zip of those.
        with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
            for name, array in model.items():
                archive.writestr(f"{name}.npy", array.data)
    except OSError as error:
        raise FedjouleError(
            f"the model cannot be saved to {path}: {error.strerror}. "
            "`fedjoule run --resume --out DIR` saves it elsewhere, without training again."
        ) from None
    return str(path.absolute())
