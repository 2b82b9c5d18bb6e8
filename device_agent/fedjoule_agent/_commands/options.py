"""The options that several of the agent's commands have."""

from pathlib import Path
from typing import Annotated

from typer import Option

PythonOption = Annotated[
    Path | None,
    Option(metavar="PATH", help="Train in this Python, 3.10 or later, which has Flower."),
]
