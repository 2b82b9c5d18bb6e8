"""Results go to standard output; progress, warnings and errors go to standard error."""

import json
import sys
from contextlib import AbstractContextManager, redirect_stdout
from typing import Annotated, Any

import typer
from rich.console import Console

# Markup is off so that brackets in a device's id or a file's name stay text.
stdout = Console(markup=False, highlight=False, emoji=False)
stderr = Console(markup=False, highlight=False, emoji=False, stderr=True)

JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON value and nothing else.")]


def print_json(value: Any) -> None:
    print(json.dumps(value, allow_nan=False))


def print_warning(message: str) -> None:
    stderr.print(f"warning: {message}", style="yellow", soft_wrap=True)


def print_error(message: str) -> None:
    stderr.print(f"error: {message}", style="red", soft_wrap=True)


def plugin_output_aside() -> AbstractContextManager[object]:
    """What a policy prints must not end up in our table or our JSON."""
    return redirect_stdout(sys.stderr)
