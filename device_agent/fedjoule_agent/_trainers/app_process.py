"""Where the app's code runs: in which Python, and as which user."""

import os
import pwd
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import fedjoule
import fedjoule_compat
from fedjoule import InputError
from fedjoule_compat._child import ChildProcess

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_OLDEST_PYTHON, _OLDEST_FLOWER = (3, 10), (1, 30)
_QUESTION_SECONDS = 60
# Any Python gets as far as the first answer.
_QUESTION = """
import sys
print("is Python %d.%d" % sys.version_info[:2])
sys.path[:] = filter(None, sys.path)
from importlib.metadata import version
print("has Flower " + version("flwr"))
"""


class AppEnvironment:
    """With no `python` it is the agent's own. Raises `InputError` if no app can run there."""

    def __init__(
        self, user: str | None = None, python: Path | None = None, *, single_threaded: bool = False
    ) -> None:
        variables = os.environ | dict.fromkeys(_THREAD_LIMITS if single_threaded else (), "1")
        self._options: dict[str, Any] = {"env": variables}
        self._whose = ""
        if user and (account := pwd.getpwnam(user)).pw_uid != os.geteuid():
            variables |= {"HOME": account.pw_dir, "USER": user, "LOGNAME": user}
            groups = os.getgrouplist(user, account.pw_gid)
            self._options.update(user=account.pw_uid, group=account.pw_gid, extra_groups=groups)
            self._whose = f" by the training user {user}"
        self.python = find_python(python) if python else Path(sys.executable)
        if python:
            self._check_python()
            variables |= _lending_our_packages(variables.get("PYTHONPATH"))
        elif not find_spec("flwr"):
            raise InputError(
                "the agent's own Python has no Flower. Give --python PATH, the Python of an "
                "environment that has Flower and the app's libraries."
            )

    def spawn(self, module: str) -> ChildProcess:
        """Run one of the modules in `fedjoule_compat._worker`."""
        try:
            return ChildProcess(f"fedjoule_compat._worker.{module}", self.python, **self._options)
        except OSError as error:
            raise InputError(
                f"the training user cannot run {self.python} ({error.strerror}). "
                "Install Python and fedjoule where that user can read them."
            ) from None

    @property
    def is_root(self) -> bool:
        return bool(self._options.get("user", os.geteuid()) == 0)

    def can_enter(self, folder: Path) -> bool:
        """Whether the app's user may reach what lies in this folder."""
        if "user" not in self._options:
            return True
        question = "import os, sys; sys.exit(not os.access(sys.argv[1], os.X_OK))"
        command = [str(self.python), "-ISc", question, str(folder)]
        return not subprocess.run(command, stdin=subprocess.DEVNULL, **self._options).returncode

    def _check_python(self) -> None:
        place = f"--python {self.python}"
        try:
            done = subprocess.run(
                [self.python, "-c", _QUESTION],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=_QUESTION_SECONDS,
                **self._options,
            )
        except OSError as error:
            raise InputError(f"{place} cannot be run{self._whose}: {error.strerror}.") from None
        except subprocess.TimeoutExpired:
            raise InputError(f"{place} gave no answer in {_QUESTION_SECONDS} s.") from None
        python, flower = (
            _version_after(words, done.stdout) for words in (b"is Python", b"has Flower")
        )
        if python is None:
            last_line = done.stderr.decode(errors="replace").strip().rpartition("\n")[2][:200]
            said = f" It said: {last_line}" if last_line else ""
            raise InputError(f"{place} is not a Python that can be run{self._whose}.{said}")
        if python < _OLDEST_PYTHON:
            raise InputError(
                f"{place} is Python {_dotted(python)}, which is too old. "
                f"An app needs {_dotted(_OLDEST_PYTHON)} or later."
            )
        advice = f"Run: {self.python} -m pip install 'flwr>={_dotted(_OLDEST_FLOWER)}'"
        if flower is None:
            readable = self._whose and f" that can be read{self._whose}"
            raise InputError(f"{place} has no Flower{readable}. {advice}")
        if flower < _OLDEST_FLOWER:
            raise InputError(f"{place} has Flower {_dotted(flower)}, which is too old. {advice}")


def find_python(given: Path) -> Path:
    """From a program's path, its name, or its environment's folder. A link is not followed,
    since that would leave a virtual environment."""
    path = given.expanduser()
    if path.is_dir():
        path = path / "bin/python"
    elif not path.exists() and len(path.parts) == 1:
        path = Path(shutil.which(path) or path)
    if not path.exists():
        raise InputError(
            f"--python {given}: there is no {path}. Give the Python of the app's environment, "
            "such as /opt/fedjoule/app-venv/bin/python."
        )
    return path.absolute()


def _lending_our_packages(python_path: str | None) -> dict[str, str]:
    """Variables that let another Python, and those that it starts, import the worker's code."""
    stand_ins = Path(fedjoule_compat.__file__).with_name("_worker") / "python-path"
    return {
        "PYTHONPATH": os.pathsep.join(filter(None, (str(stand_ins), python_path))),
        "FEDJOULE_CORE_FOLDER": str(Path(fedjoule.__file__).parents[1]),
    }


def _version_after(words: bytes, output: bytes) -> tuple[int, int] | None:
    found = re.search(rb"^%s (\d+)\.(\d+)" % words, output, re.MULTILINE)
    return (int(found[1]), int(found[2])) if found else None


def _dotted(version: tuple[int, int]) -> str:
    return f"{version[0]}.{version[1]}"
