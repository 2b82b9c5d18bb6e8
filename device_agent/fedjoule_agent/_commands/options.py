"""The options that several of the agent's commands have."""

from pathlib import Path
from typing import Annotated

from typer import Option

AcceptAppsOption = Annotated[
    bool,
    Option("--accept-apps", help="Run the app that each run sends. This trusts every operator."),
]
PythonOption = Annotated[
    Path | None,
    Option(metavar="PATH", help="Train in this Python, 3.10 or later, which has Flower."),
]
