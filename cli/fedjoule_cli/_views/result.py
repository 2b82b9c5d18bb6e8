"""How `demo`, `run` and `simulate` end."""

from collections.abc import Collection
from typing import Annotated

import typer

from fedjoule import RunResult
from fedjoule_cli._terminal.output import print_json
from fedjoule_runner._result_view import print_result, print_warnings

StrictOption = Annotated[
    bool, typer.Option("--strict", help="Exit with 1 if the run ends late or short of devices.")
]


def print_outcome(result: RunResult, shown: Collection[str], as_json: bool, strict: bool) -> None:
    """A warning that has been `shown` is repeated only where nobody may have seen it."""
    if as_json:
        print_json(result.to_dict())
        print_warnings(result)
    else:
        print_result(result, shown)
    if strict and (result.short_of_devices or not result.met_deadline):
        raise typer.Exit(1)
