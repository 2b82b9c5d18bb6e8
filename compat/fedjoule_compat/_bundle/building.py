"""Build an app's bundle with Flower's own code, from its files as they were at one moment."""

import fnmatch
import io
import os
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from flwr.supercore.constant import APP_PUBLISH_INCLUDE_PATTERNS

from fedjoule import InputError
from fedjoule_compat._bundle.reading import MOST_BUNDLE_BYTES

# Flower leaves out every file with another name, whatever the app's own patterns say.
_CANDIDATE = re.compile(
    "|".join(fnmatch.translate(each.rpartition("/")[2]) for each in APP_PUBLISH_INCLUDE_PATTERNS)
)
_RULES = ("pyproject.toml", ".gitignore")
_NEVER_BUNDLED = (".gitignore", ".editorconfig")
# A folder with more than this holds a data set, whose files are read only if they are bundled.
_MOST_FILES_READ = 2000
_LARGEST_NAMED = 3


class AppSnapshot:
    """A run may wait long for its devices, while its owner edits the folder for the next one.

    Taking one is quick. Flower's builder is loaded only once a device needs the bundle.
    """

    def __init__(self, directory: Path) -> None:
        self._directory = directory = directory.absolute()
        paths = sorted(_candidates(directory), key=_code_first)
        self._files: dict[str, bytes | Path] = {}
        room_bytes = 2 * MOST_BUNDLE_BYTES
        for place, name in enumerate(paths):
            self._files[name] = path = directory / name
            # One that cannot be read is named later, if Flower wants it.
            with suppress(OSError):
                if place < _MOST_FILES_READ and (size_bytes := path.stat().st_size) <= room_bytes:
                    self._files[name] = path.read_bytes()
                    room_bytes -= size_bytes

    def bundle(self) -> bytes:
        """The same bytes as `flwr build` writes. Raises `InputError`."""
        try:
            self._check_size()
            return _build(self._files)
        except InputError:
            raise
        except OSError as error:
            cause = f"{error.filename}: {error.strerror}"
        # Flower trusts the types in pyproject.toml.
        except (ValueError, TypeError, AttributeError, LookupError) as error:
            cause = " ".join(str(error).split()).rstrip(".")
        raise InputError(f"Flower cannot bundle the app in {self._directory}: {cause}.")

    def _check_size(self) -> None:
        """Flower would find that out only once it had read gigabytes."""
        outline = {name: file if name in _RULES else b"" for name, file in self._files.items()}
        with zipfile.ZipFile(io.BytesIO(_build(outline))) as archive:
            chosen = {name: self._files[name] for name in archive.namelist() if name in outline}
        sizes = {n: len(f) if isinstance(f, bytes) else f.stat().st_size for n, f in chosen.items()}
        if (size_bytes := sum(sizes.values())) > MOST_BUNDLE_BYTES:
            largest = sorted(sizes, key=lambda name: -sizes[name])[:_LARGEST_NAMED]
            named = ", ".join(f"{name} ({sizes[name]:,} bytes)" for name in largest)
            raise InputError(
                f"the app in {self._directory} is too large to send: its files have "
                f"{size_bytes:,} bytes, and a bundle may have {MOST_BUNDLE_BYTES:,}. The largest "
                f"are {named}. Leave data out with .gitignore, or with fab-exclude under "
                "[tool.flwr.app]."
            )


def _build(files: Mapping[str, bytes | Path]) -> bytes:
    from flwr.cli.build import build_fab_from_files
    from flwr.cli.utils import filter_paths_for_publish

    # Flower bundles neither of these, but fails on them where an app has `fab-exclude`.
    chosen = filter_paths_for_publish(files).items()
    return build_fab_from_files({n: f for n, f in chosen if not n.endswith(_NEVER_BUNDLED)})[0]


def _candidates(folder: Path, prefix: str = "") -> Iterator[str]:
    """As in Flower, links are not followed. A virtual environment is no part of an app."""
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                if not os.path.lexists(Path(entry, "pyvenv.cfg")):
                    yield from _candidates(Path(entry), f"{prefix}{entry.name}/")
            elif _CANDIDATE.match(entry.name) and entry.is_file(follow_symlinks=False):
                yield prefix + entry.name


def _code_first(name: str) -> tuple[bool, bool, int]:
    return name not in _RULES, not name.endswith(".py"), name.count("/")
