"""What the commands that only plan have in common."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, redirect_stdout
from pathlib import Path
from typing import Annotated, TypeVar

import typer
from rich.box import SIMPLE_HEAD
from rich.console import Console
from rich.table import Table

import fedjoule
from fedjoule_cli._output import stderr, stdout

_Step = TypeVar("_Step")
_UNLIMITED_COLUMNS = 10_000

ScenarioArgument = Annotated[
    Path, typer.Argument(metavar="SCENARIO", help="A scenario file, as `fedjoule init` writes.")
]
DevicesOption = Annotated[
    Path | None, typer.Option(metavar="CSV", help="Take the devices from this file instead.")
]
DeadlineOption = Annotated[
    str | None,
    typer.Option(metavar="T", help='Another deadline: "200 s", or "1.5x" the shortest TDMA run.'),
]


def read_scenario(path: Path, devices: Path | None, deadline: str | None) -> fedjoule.Scenario:
    scenario = fedjoule.load_scenario(path, devices=devices)
    if deadline is None:
        return scenario
    try:
        return scenario.replace(deadline=deadline)
    except fedjoule.InputError as error:
        reason = str(error).removeprefix("Scenario.replace: ").removeprefix("deadline: ")
        raise fedjoule.InputError(f"--deadline: {reason}") from None


def plugin_output_aside() -> AbstractContextManager[object]:
    """What a policy prints must not end up in our table or our JSON."""
    return redirect_stdout(sys.stderr)


def figures_table(name: str, *figures: str) -> Table:
    """A column of names, then columns of figures. Nothing is cut off in a narrow terminal."""
    table = Table(box=SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column(name, overflow="fold")
    for heading in figures:
        table.add_column(heading, justify="right", overflow="fold")
    return table


def print_table(table: Table) -> None:
    """In a pipe each row stays one line, for grep."""
    if stdout.is_terminal:
        stdout.print(table)
        return
    wide = Console(width=_UNLIMITED_COLUMNS, markup=False, highlight=False, emoji=False)
    for line in wide.render_lines(table, pad=False):
        print("".join(segment.text for segment in line).rstrip())


def with_progress(steps: Iterable[_Step], label: str, total: int) -> Iterator[_Step]:
    """A bar on standard error while the steps are taken, if that is a terminal."""
    if not stderr.is_terminal:
        yield from steps
        return
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=stderr, transient=True) as bar:
        yield from bar.track(steps, total, description=escape(label))


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
