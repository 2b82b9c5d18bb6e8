"""Results go to standard output; progress, warnings and errors go to standard error."""

import json
import sys
from contextlib import AbstractContextManager, redirect_stdout
from typing import Annotated, Any

import typer

JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON value and nothing else.")]


def print_json(value: Any) -> None:
    print(json.dumps(value, allow_nan=False))


def print_warning(message: str) -> None:
    _print_aside(f"warning: {message}", "yellow")


def print_error(message: str) -> None:
    _print_aside(f"error: {message}", "red")


def _print_aside(text: str, colour: str) -> None:
    # An agent seldom comes here, and is 2 MB smaller without Rich.
    from fedjoule_cli._console import stderr

    stderr.print(text, style=colour, soft_wrap=True)


def plugin_output_aside() -> AbstractContextManager[object]:
    """What a policy prints must not end up in our table or our JSON."""
    return redirect_stdout(sys.stderr)
