"""Check a bundle from the wire, and read its files into memory. Nothing is written here."""

import hashlib
import io
import re
import stat
import tomllib
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

from fedjoule import InputError

# Flower's own limit.
MOST_BUNDLE_BYTES = 10 * 2**20
# Flower stores files uncompressed, so its own bundles never come near this.
_MOST_UNPACKED_BYTES = 32 * 2**20
_MOST_FILES = 10_000
_MOST_DEPTH = 16
_LONGEST_NAME_BYTES, _LONGEST_PATH_BYTES = 255, 1024
_MANIFEST = "pyproject.toml"
_LIST_OF_FILES = ".info/CONTENT"
# The reader of any other method cannot be told where to stop.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
# What `zipfile` raises for bad bytes. A `RuntimeError` is for a password or a later version.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, OverflowError, RuntimeError)


class BundleError(InputError):
    def __init__(self, fault: str) -> None:
        super().__init__(f"the app's bundle is refused: {fault}.")


def digest_of_bundle(data: bytes) -> str:
    """SHA-256 in hex, which is also Flower's name for a bundle."""
    return hashlib.sha256(data).hexdigest()


def check_announced(digest: str, size_bytes: int) -> None:
    """Before a byte is taken. A digest that passes is safe as a file's name."""
    if size_bytes > MOST_BUNDLE_BYTES:
        raise BundleError(
            f"it is too large, with {size_bytes:,} bytes where {MOST_BUNDLE_BYTES:,} are allowed"
        )
    if not re.fullmatch("[0-9a-f]{64}", digest):
        raise BundleError(f"{digest[:80]!r} is not a SHA-256 digest")


def read_bundle(data: bytes, digest: str) -> dict[str, bytes]:
    """The app's files, by paths that stay within their folder. Raises `BundleError`."""
    check_announced(digest, len(data))
    if digest_of_bundle(data) != digest:
        raise BundleError("it is damaged, since it does not match its digest")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_entries(archive.infolist())
            files = {entry.filename: _read(archive, entry) for entry in archive.infolist()}
    except BundleError:
        raise
    except _DAMAGE as error:
        raise BundleError(f"it is damaged ({str(error)[:200] or 'it is cut short'})") from None
    _check_list(files.pop(_LIST_OF_FILES, b""), files)
    if _MANIFEST not in files:
        raise BundleError(f"it has no {_MANIFEST}")
    return files


def is_in_folder(files: Mapping[str, bytes], folder: Path) -> bool:
    """Whether the folder has each of a bundle's files already."""
    try:
        return all(
            _meaning(name, (folder / name).read_bytes()) == _meaning(name, content)
            for name, content in files.items()
        )
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return False


def _meaning(name: str, content: bytes) -> object:
    if name != _MANIFEST:
        return content
    # Flower writes this file anew, without the addresses of its SuperLinks.
    manifest = tomllib.loads(content.decode())
    manifest["tool"]["flwr"].pop("federations", None)
    return manifest


def _check_entries(entries: list[zipfile.ZipInfo]) -> None:
    if len(entries) > _MOST_FILES:
        raise BundleError(f"it has {len(entries):,} files where {_MOST_FILES:,} are allowed")
    if (size_bytes := sum(entry.file_size for entry in entries)) > _MOST_UNPACKED_BYTES:
        raise BundleError(
            f"it is too large when unpacked, with {size_bytes:,} bytes where "
            f"{_MOST_UNPACKED_BYTES:,} are allowed"
        )
    for entry in entries:
        if fault := _fault_of(entry):
            raise BundleError(f"its entry {entry.orig_filename[:200]!r} {fault}")
    taken = {str(up) for entry in entries for up in PurePosixPath(entry.filename).parents}
    for entry in entries:
        if entry.filename in taken:
            raise BundleError(f"it has the path {entry.filename[:200]!r} twice")
        taken.add(entry.filename)


def _fault_of(entry: zipfile.ZipInfo) -> str | None:
    path = entry.orig_filename
    names = path.split("/")
    if path.startswith("/") or ".." in re.split(r"[/\\]", path):
        return "leaves the app's folder"
    if stat.S_ISLNK(mode := entry.external_attr >> 16):
        return "is a link"
    if stat.S_IFMT(mode) not in (0, stat.S_IFREG):
        return "is not a plain file"
    if path != entry.filename or "\\" in path or not all(names) or "." in names:
        return "is not a plain path"
    longest_bytes = max(len(name.encode()) for name in names)
    if longest_bytes > _LONGEST_NAME_BYTES or len(path.encode()) > _LONGEST_PATH_BYTES:
        return "has too long a path"
    if len(names) > _MOST_DEPTH:
        return "lies too deep"
    return (
        None if entry.compress_type in _METHODS else "is compressed in a way that Flower's are not"
    )


def _read(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
    with archive.open(entry) as file:
        # With no size given, an entry that understates its own would be inflated whole.
        return file.read(entry.file_size + 1)


def _check_list(listed: bytes, files: dict[str, bytes]) -> None:
    """Flower lists each file as "path,SHA-256,bits"."""
    lines = {
        f"{path},{hashlib.sha256(content).hexdigest()},{8 * len(content)}".encode()
        for path, content in files.items()
    }
    if lines != set(listed.splitlines()):
        raise BundleError(f"it is damaged, since its files are not those in its {_LIST_OF_FILES}")
