"""Read and write sysfs files, and run programs, with errors that say what to do."""

import os
import re
import subprocess
from pathlib import Path

from fedjoule_agent.drivers._base import AbsentError, DriverError

PERMISSION_ADVICE = "Run the agent as root, or grant it access as docs/devices.md shows."

_PAGE_BYTES = 4096
_PROGRAM_TIMEOUT_SECONDS = 3
# The last two are how vcgencmd tells a user outside the group `video`.
_REFUSAL = r"permi|authori|open device file|VCHI init"


def read_text(path: Path) -> str:
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            return os.read(descriptor, _PAGE_BYTES).decode(errors="replace").strip(" \t\n\0")
        finally:
            os.close(descriptor)
    except OSError as error:
        raise _explain(f"cannot read {path}", error) from error


def read_integer(path: Path) -> int:
    text = read_text(path)
    try:
        return int(text)
    except ValueError:
        raise DriverError(f"{path} holds {text[:40]!r}, not a number.") from None


def optional_text(path: Path) -> str | None:
    try:
        return read_text(path)
    except DriverError:
        return None


def optional_integer(path: Path) -> int | None:
    try:
        return read_integer(path)
    except DriverError:
        return None


def write_value(path: Path, value: int | str) -> None:
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_TRUNC)
        try:
            os.write(descriptor, f"{value}\n".encode())
        finally:
            os.close(descriptor)
    except OSError as error:
        raise _explain(f"cannot write {value} to {path}", error) from error


def is_writable(path: Path) -> bool:
    # sysfs refuses even root where no write bit is set.
    return os.access(path, os.W_OK, effective_ids=True) and bool(path.stat().st_mode & 0o222)


def find(folder: Path, pattern: str) -> list[Path]:
    """The matches, with hwmon2 before hwmon10."""
    return sorted(
        folder.glob(pattern),
        key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(8), str(path)),
    )


def run_program(*command: str) -> str:
    """A program's standard output."""
    shown = " ".join(command)
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            # Under another locale a program may translate its words, and write -95,00.
            env={**os.environ, "LC_ALL": "C"},
            timeout=_PROGRAM_TIMEOUT_SECONDS,
            # Ctrl-C must not reach a program that is putting a setting back.
            start_new_session=True,
        )
    except FileNotFoundError:
        raise AbsentError(f"{command[0]} is not on the PATH. Install it.") from None
    except subprocess.TimeoutExpired:
        raise DriverError(f"`{shown}` gave no answer in {_PROGRAM_TIMEOUT_SECONDS} s.") from None
    except OSError as error:
        raise _explain(f"cannot run {command[0]}", error) from error
    if done.returncode != 0:
        said = " ".join((done.stderr or done.stdout).split())[:200]
        advice = f" {PERMISSION_ADVICE}" if re.search(_REFUSAL, said, re.I) else ""
        raise DriverError(f"`{shown}` failed: {said or done.returncode}.{advice}")
    return done.stdout


def _explain(action: str, error: OSError) -> DriverError:
    advice = f" {PERMISSION_ADVICE}" if isinstance(error, PermissionError) else ""
    return DriverError(f"{action}: {error.strerror}.{advice}")
