"""The options by which a command reaches the orchestrator."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from typer import Option

from fedjoule import InputError

if TYPE_CHECKING:
    from fedjoule_proto._transport import Endpoint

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


def endpoint_of(orchestrator: str, certs: Path | None, insecure: bool) -> "Endpoint":
    from fedjoule_proto._transport import Address, Endpoint

    address = Address.parse(orchestrator, "--orchestrator")
    if not insecure:
        raise InputError("plain text needs --insecure.")
    return Endpoint(address)


def ask_orchestrator(endpoint: "Endpoint", call: Callable[[Any], _Answer]) -> _Answer:
    """Make one call with an `OperatorServiceStub`."""
    import grpc

    from fedjoule_proto._transport import error_of_call
    from fedjoule_proto.v1.operator_pb2_grpc import OperatorServiceStub

    try:
        with endpoint.channel() as channel:
            return call(OperatorServiceStub(channel))
    except grpc.RpcError as error:
        raise error_of_call(error, endpoint) from None
