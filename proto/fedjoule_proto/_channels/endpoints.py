"""Check the options that say where the orchestrator is, and how to reach it."""

from pathlib import Path

from fedjoule import InputError
from fedjoule._notices import print_warning
from fedjoule_proto._channels.channels import Address, Endpoint
from fedjoule_proto._channels.credentials import (
    FIRST_OPERATOR,
    KEY_FILE,
    REVOKED_FILE,
    Holder,
    read_credentials,
)


def read_endpoint(
    orchestrator: str, certs: Path | None, insecure: bool, device_id: str | None = None
) -> Endpoint:
    """Given the authority's own folder, this takes the device's or the first operator's from it."""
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


def check_security(address: Address, certs: Path | None, insecure: bool) -> None:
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
