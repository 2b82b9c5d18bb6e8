"""What the commands that only plan have in common."""

import sys
from contextlib import AbstractContextManager, redirect_stdout
from pathlib import Path
from typing import Annotated

import typer
from rich.box import SIMPLE_HEAD
from rich.table import Table

import fedjoule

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
    return scenario if deadline is None else scenario.replace(deadline=deadline)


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


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
