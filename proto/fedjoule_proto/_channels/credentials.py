"""A folder of credentials: the authority's certificate, and its holder's certificate and key."""

import hashlib
import re
import ssl
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

from fedjoule import FedjouleError, InputError

Role: TypeAlias = Literal["ca", "orchestrator", "device", "operator"]

AUTHORITY_FILE = "ca.pem"
CERTIFICATE_FILE = "cert.pem"
KEY_FILE = "key.pem"
# Only the folder that `fedjoule certs init` made has these.
AUTHORITY_KEY_FILE = "ca-key.pem"
REVOKED_FILE = "revoked.pem"
ISSUED_FOLDER = "issued"
FIRST_OPERATOR = "admin"


class CertificateError(FedjouleError):
    """One side does not accept the other. Trying again will not help."""

    code = "certificate-refused"


class Holder(NamedTuple):
    role: Role
    name: str

    def __str__(self) -> str:
        if self.role in ("ca", "orchestrator"):
            return "the authority" if self.role == "ca" else "the orchestrator"
        return f"{self.role} {self.name!r}"

    def folder(self, root: Path) -> Path:
        """Where the authority in `root` keeps this holder's credentials."""
        if self.role in ("ca", "orchestrator"):
            return root
        name = re.sub(r"^[.-]|[^A-Za-z0-9_.-]", "_", self.name)[:64]
        if name != self.name:
            # An id is any text, and a file's name is not.
            name += "+" + hashlib.sha256(self.name.encode()).hexdigest()[:12]
        return root / f"{self.role}s" / name


class Credentials(NamedTuple):
    """In PEM, and in the order that gRPC takes them."""

    authority: bytes
    key: bytes
    certificate: bytes


def read_credentials(folder: Path) -> Credentials:
    """gRPC takes damaged files in silence, so they are checked here."""
    authority, key, certificate = (
        folder / name for name in (AUTHORITY_FILE, KEY_FILE, CERTIFICATE_FILE)
    )
    own = read_pem(certificate)
    credentials = Credentials(read_pem(authority), read_pem(key), own)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        context.load_verify_locations(authority)
    except ssl.SSLError:
        raise InputError(f"{authority} is damaged: it is not a certificate in PEM.") from None
    try:
        # With no password given, OpenSSL would ask for one on the terminal.
        context.load_cert_chain(certificate, key, password="")
    except ssl.SSLError:
        raise InputError(
            f"{certificate} and {key} are damaged, or do not belong together. Copy them again."
        ) from None
    return credentials


def read_pem(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(
            f"a certificate file is missing: {path}. "
            "Give --certs a folder that `fedjoule certs` wrote."
        ) from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
