"""The live page."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any


def respond(
    state_dir: Path, live: dict[str, Any], path: str, query: Mapping[str, str]
) -> tuple[int, dict[str, str], bytes]:
    return 404, {"Content-Type": "text/plain; charset=utf-8"}, b"Not found.\n"
