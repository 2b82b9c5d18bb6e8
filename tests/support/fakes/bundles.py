"""Apps that say which code trained, and bundles that Flower would never build."""

import hashlib
import io
import shutil
import stat
import warnings
import zipfile

from support.cluster import TINY_APP

_WITNESS = """
def _note(message, context, call_next):
    with open({notes!r}, "a") as file:
        print({word!r}, context.node_config.get("partition-id"), __file__, file=file)
    return call_next(message, context)

app = ClientApp(mods=[_note])
"""


def write_witness_app(folder, word, notes):
    """The tiny app, which adds a line "word partition-id file" to `notes` for each message."""
    shutil.copytree(TINY_APP, folder, dirs_exist_ok=True)
    source, witness = folder / "tiny/client_app.py", _WITNESS.format(word=word, notes=str(notes))
    source.write_text(source.read_text().replace("app = ClientApp()\n", witness))
    return folder


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def zipped(*entries, manifest=None, listed=None, method=zipfile.ZIP_STORED):
    """Each entry is a path, its content, and perhaps a mode. Flower's list of files is added."""
    entries = (("pyproject.toml", manifest or (TINY_APP / "pyproject.toml").read_bytes()), *entries)
    lines = [f"{path},{sha256(data)},{8 * len(data)}" for path, data, *_ in listed or entries]
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for path, data, *mode in (*entries, (".info/CONTENT", "\n".join(lines))):
            entry = zipfile.ZipInfo(path)
            entry.external_attr = sum(mode) << 16
            archive.writestr(entry, data, method)
    return buffer.getvalue()


def _flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


def bad_bundles(outside):
    """By name: the bytes, the digest that they come with, and words of the refusal."""
    good = zipped(("a.py", b"A = 1"))
    damaged = _flipped(good, good.index(b"A = 1"))
    link = ("link", bytes(outside), stat.S_IFLNK | 0o777)
    bomb = zipped(("a.py", bytes(33 * 2**20)), method=zipfile.ZIP_DEFLATED)
    cases = {
        "too large": (zipped(("a.py", bytes(10 * 2**20))), "too large, with"),
        "too large unpacked": (bomb, "too large when unpacked"),
        "flipped bit": (damaged, "is damaged"),
        "cut short": (good[:-30], "is damaged"),
        "not as listed": (zipped(("a.py", b"1"), listed=[("a.py", b"2")]), "not those in its"),
        "parent": (zipped(("a/../../../evil.py", b"")), "leaves the app's folder"),
        "backslashes": (zipped(("..\\evil.py", b"")), "leaves the app's folder"),
        "absolute": (zipped((f"{outside}/evil.py", b"")), "leaves the app's folder"),
        "link": (zipped(link, ("link/evil.py", b"")), "'link' is a link"),
        "device file": (zipped(("a", b"", stat.S_IFCHR)), "not a plain file"),
        "twice": (zipped(("a.py", b""), ("a.py", b"")), "'a.py' twice"),
        "file and folder": (zipped(("a", b""), ("a/b.py", b"")), "'a' twice"),
        "long name": (zipped(("a" * 256, b"")), "too long a path"),
        "deep": (zipped(("a/" * 20 + "a.py", b"")), "too deep"),
        "bzip2": (zipped(method=zipfile.ZIP_BZIP2), "compressed in a way"),
    }
    return {name: (data, sha256(data), words) for name, (data, words) in cases.items()} | {
        "another digest": (damaged, sha256(good), "does not match its digest"),
        "digest as a path": (good, "../../evil", "not a SHA-256 digest"),
    }
