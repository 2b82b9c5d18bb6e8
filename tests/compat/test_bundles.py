"""Building Flower's bundle, and reading one that nobody vouches for."""

import io
import shutil
import struct
import tracemalloc
import zipfile
from contextlib import suppress

import pytest
from flwr.cli.build import build_fab_from_disk
from flwr.common.constant import FAB_MAX_SIZE
from hypothesis import given, settings
from hypothesis import strategies as st

from fedjoule import InputError
from fedjoule_compat._bundle import MOST_BUNDLE_BYTES, BundleError, BundleStore, read_bundle
from fedjoule_compat._bundle.building import AppSnapshot
from support.cluster import TINY_APP
from support.fakes.bundles import sha256, zipped

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:pathspec")

KEPT = ("README.md", "LICENSE", "conf/a,b.yaml", "tiny/größe.json", ".hidden/a.toml")
LEFT_OUT = (
    *(
        "data.npz",
        "certs/key.pem",
        ".env",
        "secrets.json",
        "tiny/test_model.py",
    ),
    *(".venv/lib/a.py", "build/a.py", "tiny/__pycache__/a.py"),
)


@pytest.fixture
def app(tmp_path):
    return shutil.copytree(TINY_APP, tmp_path / "app")


def put(folder, name, content=b"{}"):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_bytes(content)


def edit_manifest(app, old, new):
    (app / "pyproject.toml").write_text((app / "pyproject.toml").read_text().replace(old, new))


def test_the_bundle_is_the_one_that_flower_builds_from_the_folder_as_it_was(app, tmp_path):
    for name in (*KEPT, *LEFT_OUT, "../outside/a.py"):
        put(app, name)
    put(app, ".gitignore", b"secrets.json\nhuge.json\n")
    with (app / "huge.json").open("wb") as huge:
        huge.truncate(2**36)
    (app / "link.py").symlink_to(tmp_path / "outside/a.py")
    (app / "linked").symlink_to(tmp_path / "outside")
    flowers, snapshot = build_fab_from_disk(app), AppSnapshot(app)
    put(app, "conf/a,b.yaml", b"edited while the run waits")
    (app / "tiny/client_app.py").unlink()

    assert snapshot.bundle() == flowers
    code = ("tiny/__init__.py", "tiny/client_app.py", "tiny/server_app.py", "pyproject.toml")
    assert read_bundle(flowers, sha256(flowers)).keys() == {*KEPT, *code}
    assert MOST_BUNDLE_BYTES == FAB_MAX_SIZE


def test_an_apps_own_patterns_hold_beside_its_gitignore(app):
    put(app, ".gitignore", b"a.json"), put(app, "a.json"), put(app, "b.json"), put(app, "c.json")
    edit_manifest(app, "publisher", 'fab-exclude = ["b.json"]\npublisher')
    bundle = AppSnapshot(app).bundle()
    assert [name for name in read_bundle(bundle, sha256(bundle)) if "json" in name] == ["c.json"]


def test_an_app_that_flower_cannot_bundle_is_named_with_the_cause(app):
    with (app / "data.jsonl").open("wb") as huge:
        huge.truncate(2**36)
    with pytest.raises(InputError, match=r"too large.*data\.jsonl \(68,719,476,736 bytes\)"):
        AppSnapshot(app).bundle()
    edit_manifest(app, '"tiny"', '"my_app"')
    with pytest.raises(InputError, match=f'cannot bundle the app in {app}: .*"my_app" is invalid'):
        AppSnapshot(app).bundle()


def test_an_entry_that_understates_its_size_is_not_inflated():
    data = bytearray(zipped(("a.py", bytes(2**25)), method=zipfile.ZIP_DEFLATED))
    # The size is 22 bytes before the name in the archive's index.
    struct.pack_into("<I", data, data.rindex(b"a.py") - 22, 10)
    assert zipfile.ZipFile(io.BytesIO(data)).getinfo("a.py").file_size == 10
    tracemalloc.start()
    with pytest.raises(BundleError, match="damaged"):
        read_bundle(bytes(data), sha256(data))
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 2**20


GOOD = zipped(("a/b.py", b"B = 1"), method=zipfile.ZIP_DEFLATED)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.dictionaries(st.integers(0, len(GOOD) - 1), st.integers(0, 255), min_size=1, max_size=4))
def test_altered_bytes_are_refused_or_change_no_file(changes):
    data = bytes(changes.get(at, byte) for at, byte in enumerate(GOOD))
    with suppress(BundleError):
        assert read_bundle(data, sha256(data)) == read_bundle(GOOD, sha256(GOOD))


def test_a_store_keeps_those_used_last_and_hands_out_no_damaged_one(tmp_path):
    store = BundleStore(tmp_path, 2)
    store.keep(b"a"), store.keep(b"b"), store.get(sha256(b"a")), store.keep(b"c")
    assert [store.get(sha256(data)) for data in (b"a", b"b", b"c")] == [b"a", None, b"c"]
    (tmp_path / f"{sha256(b'a')}.fab").write_bytes(b"A")
    assert store.get(sha256(b"a")) is None
