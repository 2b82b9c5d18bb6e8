"""Changes to a system's files and users. Each is written down first, so that it can be undone."""

import hashlib
import json
import os
import shlex
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import partial
from itertools import count
from pathlib import Path
from typing import NamedTuple

from fedjoule import InputError
from fedjoule._atomic import atomic_write
from fedjoule_agent._install.system import System, find_program, run

RECORD = Path("/etc/fedjoule/install.json")
_VERSION = 1


class Step(NamedTuple):
    """Nothing is changed until `take` is called."""

    description: str
    take: Callable[[], object]


@dataclass
class Record:
    # The SHA-256 of each file that was written, or of a link's target.
    files: dict[str, str] = field(default_factory=dict)
    # Where the file that was there before now lies.
    backups: dict[str, str] = field(default_factory=dict)
    folders: list[str] = field(default_factory=list)
    users: list[str] = field(default_factory=list)
    # Whether a service that was set up by hand was enabled.
    was_enabled: bool = False


class Changes:
    """Paths are those that the system itself sees. What is already so takes no step."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.record, path = Record(), system.path(RECORD)
        self.is_installed = path.exists()
        if self.is_installed:
            try:
                stored = json.loads(path.read_bytes())
                if (version := stored.pop("version")) != _VERSION:
                    raise ValueError(f"version {version!r} is not {_VERSION}. Upgrade fedjoule")
                self.record = Record(**stored)
            except (ValueError, TypeError, KeyError, AttributeError) as error:
                raise InputError(f"{path} cannot be read: {error}.") from None

    def command(self, program: str, *arguments: str) -> Step:
        find_program(program)
        command = self.system.command(program, *arguments)
        return Step(f"run {shlex.join(command)}", partial(run, command))

    def add_user(self, name: str, home: Path, groups: list[str]) -> Iterator[Step]:
        options = ["--system", "--user-group", "--no-create-home", f"--home-dir={home}"]
        options += ["--shell=/usr/sbin/nologin", *(groups and [f"--groups={','.join(groups)}"])]
        adding = self.command("useradd", *options, "--", name)

        def add() -> None:
            self.record.users = sorted({*self.record.users, name})
            self._save()
            adding.take()

        def give_home() -> None:
            self._make_folder(home)
            ids = self.system.ids_of(name)
            assert ids is not None
            # An earlier user of that name may have left data here, under another number.
            os.chown(self.system.path(home), *ids)
            for folder, folders, files in os.walk(self.system.path(home)):
                for entry in (*folders, *files):
                    os.chown(Path(folder, entry), *ids, follow_symlinks=False)

        yield Step(adding.description, add)
        yield Step(f"give {name} the folder {home}", give_home)

    def make_folder(self, path: Path) -> Iterator[Step]:
        if not self.system.path(path).exists():
            yield Step(f"make the folder {path}", partial(self._make_folder, path))

    def link(self, path: Path, target: Path) -> Iterator[Step]:
        """Whatever else has that name stays."""

        def link() -> None:
            self._make_folder(path.parent)
            self.record.files[str(path)] = _digest(bytes(target))
            self._save()
            self.system.path(path).symlink_to(target)

        if self._digest_at(path) is None:
            yield Step(f"link {path} to {target}", link)

    def write(self, path: Path, content: bytes, mode: int, shown: str = "") -> Iterator[Step]:
        found, written = self._digest_at(path), self.record.files.get(str(path))
        if found == _digest(content):
            return
        aside = None
        if found not in (None, written):
            aside = self._unused_name(path, "edited" if written else "before-install")

        def write() -> None:
            self._make_folder(path.parent)
            self.record.files[str(path)] = _digest(content)
            if aside and not written:
                self.record.backups[str(path)] = str(aside)
            self._save()
            if aside:
                self.system.path(path).rename(self.system.path(aside))
            with atomic_write(self.system.path(path), mode) as file:
                file.write(content)

        keeping = f", and keep the present one as {aside.name}" if aside else ""
        lines = "".join(f"\n{line}" for line in shown.splitlines())
        yield Step(f"write {path}{keeping}{lines}", write)

    def undo_files(self) -> Iterator[Step]:
        for name, written in reversed(self.record.files.items()):
            path, real = Path(name), self.system.path(name)
            backup = self.record.backups.get(name)
            if backup and self._digest_at(Path(backup)) is None:
                # It was never moved aside, or an undo that was cut short has put it back.
                continue
            if (found := self._digest_at(path)) == written:
                yield Step(f"remove {path}", real.unlink)
            elif found is not None:
                aside = self._unused_name(path, "edited")
                description = f"keep {path}, which has been edited, as {aside.name}"
                yield Step(description, partial(real.rename, self.system.path(aside)))
            if backup:
                putting_back = partial(self.system.path(backup).rename, real)
                yield Step(f"put back {path} from {Path(backup).name}", putting_back)

    def undo_users_and_folders(self) -> Iterator[Step]:
        def remove_folders() -> None:
            self.system.path(RECORD).unlink(missing_ok=True)
            for folder in reversed(self.record.folders):
                with suppress(OSError):
                    self.system.path(folder).rmdir()

        for user in filter(self.system.ids_of, self.record.users):
            yield self.command("userdel", "--", user)
        folders = "".join(f"\n{folder}" for folder in reversed(self.record.folders))
        also = folders and f", and those of these folders that are empty{folders}"
        yield Step(f"remove {RECORD}{also}", remove_folders)

    def _make_folder(self, path: Path) -> None:
        missing = self._note_missing(path)
        self._save()
        for folder in missing:
            self.system.path(folder).mkdir(exist_ok=True)
            self.system.path(folder).chmod(0o755)

    def _note_missing(self, path: Path) -> list[Path]:
        missing = [p for p in (*reversed(path.parents), path) if not self.system.path(p).exists()]
        self.record.folders += [str(p) for p in missing if str(p) not in self.record.folders]
        return missing

    def _save(self) -> None:
        self._note_missing(RECORD.parent)
        with atomic_write(self.system.path(RECORD), 0o600) as file:
            file.write(json.dumps({"version": _VERSION, **asdict(self.record)}, indent=2).encode())

    def _digest_at(self, path: Path) -> str | None:
        real = self.system.path(path)
        if real.is_symlink():
            return _digest(bytes(real.readlink()))
        return _digest(real.read_bytes()) if real.exists() else None

    def _unused_name(self, path: Path, ending: str) -> Path:
        names = (
            path.with_name(f"{path.name}.{ending}{f'-{n}' if n > 1 else ''}") for n in count(1)
        )
        return next(name for name in names if not os.path.lexists(self.system.path(name)))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
