"""What `install` does, and its undoing, as steps that can be shown before they are taken."""

import asyncio
import os
import socket
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from fedjoule import InputError
from fedjoule._inputs import clean_ids
from fedjoule_agent._install.changes import Changes, Step
from fedjoule_agent._install.configuration import complete_configuration
from fedjoule_agent._install.unit import check_visible, exec_start, rights_needed, unit_text
from fedjoule_agent._trainers import AppEnvironment, Worker
from fedjoule_compat._identity import identify_app
from fedjoule_proto._channels import (
    AUTHORITY_FILE,
    CERTIFICATE_FILE,
    KEY_FILE,
    REVOKED_FILE,
    read_endpoint,
)
from fedjoule_proto._channels.certificates import read_certificate

_SERVICE = "fedjoule-agent.service"
_UNIT = Path("/etc/systemd/system", _SERVICE)
_ENABLING_LINK = Path("/etc/systemd/system/multi-user.target.wants", _SERVICE)
_CONFIG = Path("/etc/fedjoule/agent.toml")
_CERTS = Path("/etc/fedjoule/device")
_COMMAND = Path("/usr/local/bin/fedjoule-agent")
_HOME = Path("/var/lib/fedjoule-training")
_STATE = Path("/var/lib/fedjoule-agent")
# They own the GPU's device files. CUDA on a Jetson may need both.
_GPU_GROUPS = ("video", "render")


@dataclass(frozen=True, kw_only=True)
class Setup:
    """What the owner asked for. Its paths are absolute."""

    program: Path
    orchestrator: str
    certs: Path | None
    insecure: bool
    device_id: str | None
    app: Path | None
    accepts_apps: bool
    # Whether `run_options` leave the app to a SuperNode.
    has_socket: bool
    python: Path | None
    node_config: Sequence[str]
    config: Path | None
    run_options: Sequence[str]
    starts: bool


def install_steps(setup: Setup, changes: Changes) -> Iterator[Step]:
    """Raises `InputError` for a fault that can be known beforehand."""
    system = changes.system
    device_id, certs = _identity(setup)
    source = setup.config or next(filter(Path.exists, [system.path(_CONFIG)]), None)
    home = (setup.config or _CONFIG).parent
    text, user, config, news = complete_configuration(source, home, setup.python)
    accepts_apps = setup.accepts_apps or config.accepts_apps
    if bool(setup.app or accepts_apps) == setup.has_socket:
        raise InputError(
            "give --app DIR, --accept-apps or both, or else `-- --socket /run/fedjoule/agent.sock`."
        )
    command = [str(setup.program), "run", f"--orchestrator={setup.orchestrator}"]
    command += [f"--id={device_id}", f"--certs={_CERTS}" if certs else "--insecure"]
    command += [f"--config={_CONFIG}", *([f"--app={setup.app}"] if setup.app else [])]
    command += ["--accept-apps"] if setup.accepts_apps else []
    command += [*(f"--node-config={words}" for words in setup.node_config), *setup.run_options]
    if system.is_this_machine:
        _check_this_machine(setup, changes, config.python)
        check_visible({"state_dir": config.state_dir, "profile": config.profile})
    if not changes.is_installed:
        changes.record.was_enabled = os.path.lexists(system.path(_ENABLING_LINK))

    if system.ids_of(user) is None:
        if owner := system.owner_of(_HOME):
            raise InputError(
                f'{_HOME} belongs to the user {owner}. Write training_user = "{owner}" in the '
                "configuration, or move that folder away."
            )
        yield from changes.add_user(user, _HOME, list(filter(system.has_group, _GPU_GROUPS)))
    if system.is_this_machine and not setup.has_socket:
        yield _trial(setup, user, config.python)
    if certs:
        for name in (AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE):
            yield from changes.write(_CERTS / name, (certs / name).read_bytes(), 0o600)
    # It may hold a plug's password.
    yield from changes.write(_CONFIG, text.encode(), 0o600, news)
    yield from changes.make_folder(config.state_dir or _STATE)
    rights = rights_needed(system, config.state_dir)
    shown = "\n".join([exec_start(command), *rights])
    if accepts_apps:
        shown += f"\n# Every operator of the orchestrator can then run code here, as {user}."
    yield from changes.write(_UNIT, unit_text(command, rights).encode(), 0o644, shown)
    yield from changes.link(_COMMAND, setup.program)
    if system.runs_systemd:
        yield changes.command("systemctl", "daemon-reload")
    yield changes.command("systemctl", "enable", _SERVICE)
    if system.runs_systemd and setup.starts:
        yield changes.command("systemctl", "restart", _SERVICE)


def undo_steps(changes: Changes) -> Iterator[Step]:
    """The profile and the app's data stay, since only empty folders are removed."""
    system, record = changes.system, changes.record
    has_unit, now = str(_UNIT) in record.files, ["--now"] if system.runs_systemd else []
    if has_unit and system.path(_UNIT).exists():
        # A stopped agent puts the hardware back as it found it.
        yield changes.command("systemctl", "disable", *now, _SERVICE)
    yield from changes.undo_files()
    if has_unit and system.runs_systemd:
        yield changes.command("systemctl", "daemon-reload")
    if has_unit and record.was_enabled:
        yield changes.command("systemctl", "enable", *now, _SERVICE)
    yield from changes.undo_users_and_folders()


def _identity(setup: Setup) -> tuple[str, Path | None]:
    """The device's id, and the folder of its own credentials."""
    device_id = None if setup.device_id is None else clean_ids([setup.device_id])[0]
    if device_id is None and setup.certs and (setup.certs / REVOKED_FILE).exists():
        raise InputError(
            f"--certs {setup.certs} is the authority's folder. Name a device with --id."
        )
    certs = read_endpoint(setup.orchestrator, setup.certs, setup.insecure, device_id).certs
    if certs is None:
        return device_id or socket.gethostname().partition(".")[0], None
    holder = read_certificate(certs / CERTIFICATE_FILE).holder
    if holder.role != "device" or device_id not in (None, holder.name):
        wanted = f"device {device_id!r}" if device_id else "a device"
        raise InputError(f"--certs {certs} holds the certificate of {holder}, not of {wanted}.")
    return holder.name, certs


def _check_this_machine(setup: Setup, changes: Changes, python: Path | None) -> None:
    if setup.app:
        identify_app(setup.app)
    if not setup.has_socket:
        python = AppEnvironment(None, python).python
    check_visible({"the app": setup.app, "the app's Python": python})
    check_visible({"fedjoule-agent": setup.program, "its Python": Path(sys.executable)})
    if setup.starts and not changes.system.runs_systemd:
        raise InputError("systemd is not running here. With --no-start the next boot starts it.")


def _trial(setup: Setup, user: str, python: Path | None) -> Step:
    if app := setup.app:
        return Step(
            f"check that {user} can load the app",
            lambda: asyncio.run(_load_app(app, setup.node_config, user, python)),
        )

    def check_python() -> None:
        AppEnvironment(user, python or Path(sys.executable))

    return Step(f"check that {user} can run Flower", check_python)


async def _load_app(app: Path, node_config: Sequence[str], user: str, python: Path | None) -> None:
    worker = Worker(app, AppEnvironment(user, python), node_config)
    try:
        await worker.start()
    finally:
        await worker.close()
