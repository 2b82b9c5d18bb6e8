"""The entry points: find the command, run it, and turn its errors into an exit status."""

import importlib
import io
import os
import signal
import sys
from collections.abc import Mapping
from typing import Any, NoReturn

import click
import typer
import typer.core

from fedjoule import FedjouleError, InfeasibleError, InputError
from fedjoule._notices import print_error
from fedjoule_cli._terminal.output import print_json

# Each command's module under `_commands`, whose `command` is a function or a Typer group.
_COMMANDS = {
    "demo": "demo",
    "init": "init",
    "policies": "policies",
    "schema": "schema",
    "plan": "plan",
    "compare": "compare",
    "check-policy": "check_policy",
    "simulate": "simulate",
    "experiment": "experiment",
    "tune": "tune",
    "paper": "paper",
    "certs": "certs",
    "testbed": "testbed",
    "serve": "serve",
    "probe": "probe",
    "run": "run",
    "status": "status",
    "runs": "runs",
    "report": "report",
    "policy": "policy",
}
_AGENT_COMMANDS = {
    "run": "agent_run",
    "doctor": "agent_doctor",
    "calibrate": "agent_calibrate",
}
_INTERRUPTED = 128 + signal.SIGINT


def main() -> None:
    _run("fedjoule", "Train a Flower model by a deadline, on the least energy.", _COMMANDS)


def agent_main() -> None:
    _run("fedjoule-agent", "Run, check or calibrate one device.", _AGENT_COMMANDS)


def _run(program: str, summary: str, commands: Mapping[str, str]) -> NoReturn:
    # Flower reads these when it is imported, and would otherwise call home.
    os.environ.setdefault("FLWR_TELEMETRY_ENABLED", "0")
    os.environ.setdefault("FLWR_DISABLE_UPDATE_CHECK", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Ids are any text, and a terminal's encoding may not be.
        sys.stdout.reconfigure(errors="backslashreplace")
    # gRPC's own log lines would drown ours. Our child processes exec at once, and need no handlers.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    arguments = sys.argv[1:] or ["--help"]
    if arguments[0] in commands:
        commands = {arguments[0]: commands[arguments[0]]}
    try:
        app = _build_app(program, summary, commands)
        status = app(arguments, prog_name=program, standalone_mode=False)
        sys.stdout.flush()
    except click.ClickException as error:
        context = getattr(error, "ctx", None)
        hint = f" See `{context.command_path} --help`." if context else ""
        _fail(InputError(error.format_message() + hint), arguments)
    except FedjouleError as error:
        _fail(error, arguments)
    except UnicodeEncodeError as error:
        # An argument's stray bytes get as far as a message or the ledger, which take only text.
        _fail(InputError(f"{error.object[:200]!r} is not valid UTF-8 text."), arguments)
    except (KeyboardInterrupt, click.Abort):
        sys.exit(_INTERRUPTED)
    except BrokenPipeError:
        # The reader has gone. Python would complain again as it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(128 + signal.SIGPIPE)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        _fail(FedjouleError(f"{place}{error.strerror or error}"), arguments)
    sys.exit(status if isinstance(status, int) else 0)


def _mend_help() -> None:
    """Typer 0.20 escapes brackets for markup that we do not use, and under Click 8.5 it loses
    the help of arguments."""
    typer.core.HAS_RICH = False
    build = typer.core.TyperArgument.__init__

    def build_with_help(argument: typer.core.TyperArgument, **settings: Any) -> None:
        build(argument, **settings)
        argument.help = settings.get("help")

    typer.core.TyperArgument.__init__ = build_with_help  # type: ignore[method-assign,assignment]
    # Typer lists the arguments itself.
    setattr(typer.core.TyperCommand, "format_arguments", lambda *_: None)  # noqa: B010


def _build_app(program: str, summary: str, commands: Mapping[str, str]) -> typer.Typer:
    _mend_help()
    app = typer.Typer(
        help=summary,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )

    def show_version(wanted: bool) -> None:
        if wanted:
            from importlib.metadata import version

            print(program, version("fedjoule"))
            raise typer.Exit

    @app.callback()
    def options(
        _: bool = typer.Option(
            False, "--version", help="Show the version.", callback=show_version, is_eager=True
        ),
    ) -> None:
        pass

    for name, module in commands.items():
        command = importlib.import_module(f"fedjoule_cli._commands.{module}").command
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name, short_help=_first_line(command.info.help))
        else:
            app.command(name, short_help=_first_line(command.__doc__))(command)
    return app


def _first_line(text: object) -> str:
    """Click would cut a long one short."""
    return str(text).strip().partition("\n")[0]


def _fail(error: FedjouleError, arguments: list[str]) -> NoReturn:
    if "--json" in arguments:
        body: dict[str, Any] = {"error": error.code, "message": str(error)}
        if isinstance(error, InfeasibleError):
            body["min_duration_seconds"] = error.min_duration_seconds
        print_json(body)
    print_error(str(error))
    sys.exit(error.exit_status)
