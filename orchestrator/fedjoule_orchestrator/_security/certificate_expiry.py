"""When each certificate expires, for metrics."""

from fedjoule import InputError
from fedjoule_orchestrator._security.issued import (
    issued_certificates,
    newest_by_holder,
    read_revocations,
)
from fedjoule_orchestrator._settings import Settings
from fedjoule_proto._channels import AUTHORITY_FILE, CERTIFICATE_FILE
from fedjoule_proto._channels.certificates import read_certificate


def certificate_expiries(settings: Settings) -> list[tuple[str, str, float]]:
    """Role, name and Unix time for each holder's newest certificate, unless it is revoked.

    The roles are "ca", "orchestrator", "device" and "operator". Empty in plain text, and while
    the folder cannot be read.
    """
    if (root := settings.certs_dir) is None:
        return []
    try:
        own = [read_certificate(root / name) for name in (AUTHORITY_FILE, CERTIFICATE_FILE)]
        newest = newest_by_holder([*issued_certificates(root), *own], read_revocations(root))
    except InputError:
        return []
    return sorted((role, name, each.expires_at) for (role, name), each in newest.items())
