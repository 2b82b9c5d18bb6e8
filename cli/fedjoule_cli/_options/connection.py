"""The options by which a command reaches the orchestrator."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

if TYPE_CHECKING:
    from fedjoule_proto._channels import Endpoint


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


def endpoint_of(
    orchestrator: str, certs: Path | None, insecure: bool, device_id: str | None = None
) -> "Endpoint":
    # Imported late, since gRPC would slow every command's start.
    from fedjoule_proto._channels import read_endpoint

    return read_endpoint(orchestrator, certs, insecure, device_id)
