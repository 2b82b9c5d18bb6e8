"""Tables and progress bars that also behave in a pipe."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

from rich.box import SIMPLE_HEAD
from rich.console import Console
from rich.table import Table

from fedjoule._console import stderr, stdout

_Step = TypeVar("_Step")
_UNLIMITED_COLUMNS = 10_000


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
