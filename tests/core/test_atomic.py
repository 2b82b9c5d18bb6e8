import os
import stat

import pytest

from fedjoule._atomic import atomic_write


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    path = tmp_path / "kept"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"old"


def test_the_content_is_synced_before_it_is_named_and_the_folder_after(tmp_path, monkeypatch):
    path, synced = tmp_path / "new" / "key", []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd), path.exists())))
    with atomic_write(path, 0o600) as file:
        file.write(b"secret")
    (content, was_named), (folder, is_named) = synced
    assert (content.st_size, stat.S_IMODE(content.st_mode), was_named) == (6, 0o600, False)
    assert stat.S_ISDIR(folder.st_mode) and is_named
