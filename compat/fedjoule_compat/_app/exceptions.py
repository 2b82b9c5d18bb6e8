"""Say what an app raised, and at which line of its own."""

import os
import traceback
from pathlib import Path

_STANDARD_LIBRARY = Path(os.__file__).parent
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
# A checkout of these is no app either.
_FRAMEWORKS = {"flwr", "fedjoule_compat", "fedjoule_flower", "fedjoule_runner"}
_LONGEST_TRACEBACK = 4000


def describe_exception(error: BaseException, app_dir: Path | None = None) -> str:
    """One line: what was raised, and the last line of the app's own that led to it."""
    frames = [
        (Path(frame.filename), frame.lineno)
        for link in reversed(_with_causes(error))
        for frame in traceback.extract_tb(link.__traceback__)
    ]
    # Compiled and generated code names files that are not there.
    frames = [(path, line) for path, line in frames if os.path.isfile(path)]  # noqa: PTH113
    ranked = [
        (rank, order, f" at {path}:{line}")
        for order, (path, line) in enumerate(frames)
        if (rank := _closeness_to_app(path, app_dir))
    ]
    place = max(ranked)[2] if ranked else ""
    return f"{type(error).__name__}{place}: {' '.join(str(error).split())}"


def traceback_of(error: BaseException) -> str:
    """Its end, if it is long."""
    text = "".join(traceback.format_exception(error)).rstrip()
    return text if len(text) <= _LONGEST_TRACEBACK else f"...{text[-_LONGEST_TRACEBACK:]}"


def _closeness_to_app(path: Path, app_dir: Path | None) -> int:
    if _FRAMEWORKS.intersection(_packages_of(path)):
        return 0
    # An app may itself be installed, so a library's line is better than none.
    if _LIBRARY_FOLDERS.intersection(path.parts):
        return 1
    if path.is_relative_to(_STANDARD_LIBRARY):
        return 0
    return 3 if app_dir and path.resolve().is_relative_to(app_dir.resolve()) else 2


def _packages_of(path: Path) -> list[str]:
    return [folder.name for folder in path.parents if os.access(folder / "__init__.py", 0)]


def _with_causes(error: BaseException) -> list[BaseException]:
    """Flower and other libraries wrap what the app raised."""
    chain = [error]
    while (cause := chain[-1].__cause__) is not None and cause not in chain:
        chain.append(cause)
    return chain
