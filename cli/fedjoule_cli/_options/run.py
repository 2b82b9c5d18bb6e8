"""Options of the commands that run an app or simulate one."""

from pathlib import Path
from typing import Annotated

from typer import Option

RunConfigOption = Annotated[
    list[str] | None, Option(help="As Flower's: 'learning-rate=0.1 batch-size=32'.")
]
RequireMeasuredOption = Annotated[
    bool, Option("--require-measured", help="Refuse devices that have no real meter.")
]
TraceOption = Annotated[
    Path | None, Option(metavar="CSV", help="Columns: round, id, gain, slowdown.")
]
