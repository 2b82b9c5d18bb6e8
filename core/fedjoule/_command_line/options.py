"""The options that both programs have."""

import json
from pathlib import Path
from typing import Annotated, Any

from typer import Option

DEFAULT_ADDRESS = "127.0.0.1:9400"

OrchestratorOption = Annotated[
    str, Option(metavar="HOST:PORT", help="Where `fedjoule serve` listens.")
]
CertsOption = Annotated[
    Path | None, Option(metavar="DIR", help="The folder that `fedjoule certs` wrote for you.")
]
InsecureOption = Annotated[
    bool, Option("--insecure", help="Plain text, with no certificates. For loopback and tests.")
]
JsonOption = Annotated[bool, Option("--json", help="Print one JSON value and nothing else.")]


def print_json(value: Any) -> None:
    print(json.dumps(value, allow_nan=False))
