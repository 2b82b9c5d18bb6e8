"""The options by which a command reaches the orchestrator."""

from pathlib import Path
from typing import TYPE_CHECKING

from fedjoule._command_line import DEFAULT_ADDRESS, CertsOption, InsecureOption, OrchestratorOption

if TYPE_CHECKING:
    from fedjoule_proto._channels import Endpoint


__all__ = ["DEFAULT_ADDRESS", "CertsOption", "InsecureOption", "OrchestratorOption", "endpoint_of"]


def endpoint_of(
    orchestrator: str, certs: Path | None, insecure: bool, device_id: str | None = None
) -> "Endpoint":
    # Imported late, since gRPC would slow every command's start.
    from fedjoule_proto._channels import read_endpoint

    return read_endpoint(orchestrator, certs, insecure, device_id)
