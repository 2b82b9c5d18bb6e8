"""The options by which a command reaches the orchestrator."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from typer import Option

from fedjoule import InputError
from fedjoule_cli._terminal.output import print_warning

if TYPE_CHECKING:
    from fedjoule_proto._channels import Address, Endpoint

_Answer = TypeVar("_Answer")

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
    """Given the authority's own folder, this takes the device's or the first operator's from it."""
    from fedjoule_proto._channels import (
        FIRST_OPERATOR,
        KEY_FILE,
        REVOKED_FILE,
        Address,
        Endpoint,
        Holder,
        read_credentials,
    )

    address = Address.parse(orchestrator, "--orchestrator")
    check_security(address, certs, insecure)
    if certs is None:
        return Endpoint(address)
    if (certs / REVOKED_FILE).exists():
        holder = Holder("device", device_id) if device_id else Holder("operator", FIRST_OPERATOR)
        if not holder.folder(certs).exists():
            raise InputError(
                f"the certificate of {holder} is missing from {certs}. "
                f"`fedjoule certs issue --{holder.role}` makes one."
            )
        certs = holder.folder(certs)
    read_credentials(certs)
    if (certs / KEY_FILE).stat().st_mode & 0o004 and certs.stat().st_mode & 0o001:
        print_warning(f"other users can read {certs / KEY_FILE}. Run `chmod 600` on it.")
    return Endpoint(address, certs.absolute())


def check_security(address: "Address", certs: Path | None, insecure: bool) -> None:
    """TLS is the default, and plain text must be asked for."""
    if certs is not None and insecure:
        raise InputError("give --certs or --insecure, and not both.")
    if certs is None and not insecure:
        raise InputError(
            "a certificate is missing. Give --certs DIR, which `fedjoule certs init` makes, "
            "or --insecure for plain text on one machine."
        )
    if insecure and not address.is_loopback:
        print_warning(
            f"--insecure on {address}: anyone on this network can read the models, "
            "pose as a device and start runs. Use --certs."
        )


def ask_orchestrator(endpoint: "Endpoint", call: Callable[[Any], _Answer]) -> _Answer:
    """Make one call with an `OperatorServiceStub`."""
    import grpc

    from fedjoule_proto._channels import error_of_call
    from fedjoule_proto.v1.operator_pb2_grpc import OperatorServiceStub

    try:
        with endpoint.channel() as channel:
            return call(OperatorServiceStub(channel))
    except grpc.RpcError as error:
        raise error_of_call(error, endpoint) from None
