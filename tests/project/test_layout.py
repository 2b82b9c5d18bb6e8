"""Folders stay small enough to take in at a glance. import-linter checks the imports."""

import tomllib
from pathlib import Path

from support.programs import REPOSITORY

MOST_FILES = 15
# These hold one file for each command or driver.
LISTS = {"_commands", "commands", "drivers"}
OTHER_ROOTS = ("tests", "benchmarks", "docs")


def test_no_folder_is_crowded():
    build = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["tool"]["hatch"]["build"]
    roots = [REPOSITORY / name for name in (*build["targets"]["wheel"]["packages"], *OTHER_ROOTS)]
    folders = [folder for root in roots for folder in root.glob("**/")]
    counts = {
        str(folder.relative_to(REPOSITORY)): sum(map(counts_as_file, folder.iterdir()))
        for folder in folders
        if folder.name not in {*LISTS, "__pycache__"}
    }
    assert counts["core/fedjoule/_model"] > 0
    assert {folder: count for folder, count in counts.items() if count > MOST_FILES} == {}


def counts_as_file(path: Path):
    return path.is_file() and path.name not in ("__init__.py", "py.typed")
