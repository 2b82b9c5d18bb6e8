"""The system that is set up: the running one, or one whose files lie in a folder."""

import os
import pwd
import shlex
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from fedjoule import FedjouleError


@dataclass(frozen=True)
class System:
    root: Path = Path("/")

    @property
    def is_this_machine(self) -> bool:
        return self.root == Path("/")

    @property
    def runs_systemd(self) -> bool:
        return self.is_this_machine and Path("/run/systemd/system").is_dir()

    def path(self, inside: Path | str) -> Path:
        return self.root / Path(inside).relative_to("/")

    def ids_of(self, user: str) -> tuple[int, int] | None:
        """The user's and its group's number, or None if there is no such user."""
        if self.is_this_machine:
            try:
                return pwd.getpwnam(user)[2:4]
            except KeyError:
                return None
        row = self._table("passwd").get(user)
        return (int(row[2]), int(row[3])) if row else None

    def owner_of(self, path: Path) -> str | None:
        """None if it is not there, or belongs to root or to a user who has been removed."""
        number = self.path(path).stat().st_uid if self.path(path).exists() else 0
        names = (name for name, row in self._table("passwd").items() if row[2:3] == [str(number)])
        return next(names, None) if number else None

    def has_group(self, name: str) -> bool:
        return name in self._table("group")

    def command(self, program: str, *arguments: str) -> list[str]:
        """`systemctl`, `useradd` or `userdel`, aimed at this system."""
        flag = "--root" if program == "systemctl" else "--prefix"
        return [program, *(() if self.is_this_machine else (flag, str(self.root))), *arguments]

    def _table(self, name: str) -> dict[str, list[str]]:
        lines = self.path(f"/etc/{name}").read_text(errors="replace").splitlines()
        return {(row := line.split(":"))[0]: row for line in lines}


def find_program(name: str) -> str:
    # `su` leaves these folders off the path.
    search = os.pathsep.join((os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"))
    if (path := shutil.which(name, path=search)) is None:
        raise FedjouleError(f"there is no program {name}. `install` needs a Linux with systemd.")
    return path


def run(command: list[str]) -> None:
    done = subprocess.run(
        [find_program(command[0]), *command[1:]],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if done.returncode:
        cause = " ".join(done.stderr.split()) or f"status {done.returncode}"
        raise FedjouleError(f"`{shlex.join(command)}` failed: {cause}")
