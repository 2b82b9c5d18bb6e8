"""Find the command, run it, and turn its errors into an exit status."""

import gc
import importlib
import io
import os
import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, NoReturn

import click
import typer
import typer.core

from fedjoule._command_line.options import print_json
from fedjoule._errors import FedjouleError, InfeasibleError, InputError
from fedjoule._notices import print_error
from fedjoule._version import VERSION

_INTERRUPTED = 128 + signal.SIGINT


class Program(NamedTuple):
    """Calling it runs the command line. A command's module has `command`, a function or a group."""

    name: str
    summary: str
    modules_by_command: Mapping[str, str]

    def __call__(self) -> NoReturn:
        _run(*self)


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
        with loading_libraries():
            app = build_app(program, summary, commands)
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


@contextmanager
def loading_libraries() -> Iterator[None]:
    """They stay to the end, so no collection of garbage need visit them, not even the last.

    Load no user's code in here or before: its files may rely on that last one to be closed.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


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


def build_app(program: str, summary: str, commands: Mapping[str, str]) -> typer.Typer:
    _mend_help()
    app = typer.Typer(
        help=summary,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )

    def show_version(wanted: bool) -> None:
        if wanted:
            print(program, VERSION)
            raise typer.Exit

    @app.callback()
    def options(
        _: bool = typer.Option(
            False, "--version", help="Show the version.", callback=show_version, is_eager=True
        ),
    ) -> None:
        pass

    for name, module in commands.items():
        command = importlib.import_module(module).command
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
        if error.model_path:
            body["model_path"] = error.model_path
        print_json(body)
    print_error(str(error))
    sys.exit(error.exit_status)
