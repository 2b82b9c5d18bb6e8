"""`fedjoule-agent install`."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from fedjoule import FedjouleError, InputError
from fedjoule._command_line import CertsOption, InsecureOption, build_app, stop_like_ctrl_c
from fedjoule_agent._commands.options import AcceptAppsOption, PythonOption

if TYPE_CHECKING:
    from fedjoule_agent._install import Step


def command(
    run_options: Annotated[
        list[str] | None,
        Argument(metavar="[-- OPTION...]", help="Further options of `fedjoule-agent run`."),
    ] = None,
    orchestrator: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Where `fedjoule serve` listens.")
    ] = None,
    app: Annotated[
        Path | None, Option(metavar="DIR", help="The Flower app, outside /home and /tmp.")
    ] = None,
    accept_apps: AcceptAppsOption = False,
    python: PythonOption = None,
    device_id: Annotated[
        str | None, Option("--id", help="This device's id, if not that of its certificate.")
    ] = None,
    node_config: Annotated[
        list[str] | None, Option(help="As Flower's: 'partition-id=0 num-partitions=3'.")
    ] = None,
    config: Annotated[
        Path | None, Option(metavar="FILE", help="Start from this configuration of the agent.")
    ] = None,
    certs: CertsOption = None,
    insecure: InsecureOption = False,
    undo: Annotated[bool, Option("--undo", help="Take back all that `install` did.")] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Only show the steps.")] = False,
    yes: Annotated[bool, Option("--yes", "-y", help="Take the steps without asking.")] = False,
    no_start: Annotated[
        bool, Option("--no-start", help="Leave the service to start at the next boot.")
    ] = False,
    root: Annotated[
        Path | None,
        Option(metavar="DIR", help="Set up the system whose files lie here, such as an image."),
    ] = None,
) -> None:
    """Set this device up: a training user, the configuration, and the agent as a service.

    It shows its steps, and asks before it takes them. Run it again to change a setting.

    \b
    Examples:
      sudo fedjoule-agent install --orchestrator lab:9400 --certs near --app /opt/fedjoule/app
      sudo fedjoule-agent install --orchestrator lab:9400 --certs near --accept-apps
      sudo fedjoule-agent install --undo
    """
    from fedjoule_agent._install import Changes, Setup, System, install_steps, undo_steps

    if root is not None and not (root / "etc/passwd").is_file():
        raise InputError(f"--root {root} holds no system: it has no etc/passwd.")
    if os.geteuid() != 0 and not dry_run:
        raise InputError("only root can set up a service. Use sudo, or look with --dry-run.")
    system = System(root.resolve()) if root else System()
    changes = Changes(system)
    if undo:
        if not changes.is_installed:
            print("There is nothing to undo: `install` has not been run here.")
        elif _agreed(steps := list(undo_steps(changes)), dry_run, yes):
            _take(steps)
            print("Undone. A profile, the app and its data stay, as does the agent's program.")
        return

    if orchestrator is None:
        raise InputError("give --orchestrator HOST:PORT, where `fedjoule serve` listens.")
    given = _read_run_options(run_options or [])
    setup = Setup(
        program=Path(sys.argv[0]).resolve(),
        orchestrator=orchestrator,
        certs=certs,
        insecure=insecure,
        device_id=device_id,
        app=app and Path(os.path.abspath(app)),  # noqa: PTH100 - a link to the app stays one
        accepts_apps=accept_apps or given["accept_apps"],
        has_socket=given["socket"] is not None,
        python=python and _python_of(python, system.is_this_machine),
        node_config=node_config or [],
        config=config and config.absolute(),
        run_options=[word for word in run_options or [] if word != "--accept-apps"],
        starts=not no_start,
    )
    if not _agreed(steps := list(install_steps(setup, changes)), dry_run, yes):
        return
    try:
        _take(steps)
    except (FedjouleError, OSError, KeyboardInterrupt):
        # An earlier set-up is worth more than a clean slate.
        if not changes.is_installed:
            _take(list(undo_steps(changes)))
            print("The steps so far have been undone.")
        raise
    is_started = system.runs_systemd and not no_start
    print(
        "Done. Follow the agent with `journalctl -fu fedjoule-agent`."
        if is_started
        else "Done. The agent starts at the next boot."
    )


def _python_of(given: Path, is_here: bool) -> Path:
    from fedjoule_agent._trainers.app_process import find_python

    return find_python(given) if is_here else given.absolute()


def _read_run_options(options: list[str]) -> dict[str, Any]:
    """A service with a wrong option would fail where nobody is looking."""
    program = typer.main.get_group(build_app("", "", {"run": "fedjoule_agent._commands.run"}))
    return program.commands["run"].make_context("fedjoule-agent run", ["--id=", *options]).params


def _agreed(steps: "list[Step]", dry_run: bool, yes: bool) -> bool:
    print("These are the steps:")
    for step in steps:
        print("  - " + step.description.replace("\n", "\n        "), flush=True)
    if dry_run:
        print("Nothing was changed.")
        return False
    if not (yes or (sys.stdin and sys.stdin.isatty())):
        raise InputError("nothing was changed, since nobody can be asked. Add --yes to go ahead.")
    if not (yes or typer.confirm("Go ahead?")):
        raise FedjouleError("nothing was changed.")
    return True


def _take(steps: "list[Step]") -> None:
    stop_like_ctrl_c()
    for step in steps:
        step.take()
