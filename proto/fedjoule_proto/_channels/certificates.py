"""What a certificate says. An agent loads this, and `cryptography`, only after a refusal."""

from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import cast, get_args
from urllib.parse import quote, unquote

from cryptography import x509
from cryptography.exceptions import InvalidSignature

from fedjoule import InputError
from fedjoule_proto._channels.credentials import Holder, Role, read_pem

# A common name holds only 64 characters, so the holder is named by a URI.
_URI_PREFIX = "fedjoule://v1/"


@dataclass(frozen=True)
class Certificate:
    holder: Holder
    hosts: tuple[str, ...]
    serial: int
    starts_at: float
    expires_at: float
    signed: x509.Certificate

    def is_issued_by(self, authority: "Certificate") -> bool:
        try:
            self.signed.verify_directly_issued_by(authority.signed)
        except (ValueError, TypeError, InvalidSignature):
            return False
        return True

    @property
    def expiry_complaint(self) -> str:
        advice = f"Renew it with `fedjoule certs renew --{self.holder.role}`."
        if self.holder.role == "ca":
            advice = "Make a new one with `fedjoule certs init`."
        return f"the certificate of {self.holder} expired on {date_of(self.expires_at)}. {advice}"


def uri_of(holder: Holder) -> str:
    return f"{_URI_PREFIX}{holder.role}/{quote(holder.name, safe='')}"


def date_of(unix_time: float) -> str:
    return f"{datetime.fromtimestamp(unix_time, UTC):%Y-%m-%d %H:%M} UTC"


def parse_certificate(pem: bytes) -> Certificate:
    """Raises `ValueError` for one that `fedjoule certs` did not write."""
    signed = x509.load_pem_x509_certificate(pem)
    try:
        names = signed.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        names = x509.SubjectAlternativeName([])
    uris = names.get_values_for_type(x509.UniformResourceIdentifier)
    ours = [uri.removeprefix(_URI_PREFIX) for uri in uris if uri.startswith(_URI_PREFIX)]
    role, _, name = (ours[0] if len(ours) == 1 else "").partition("/")
    if role not in get_args(Role):
        raise ValueError(f"it does not name one holder as {_URI_PREFIX}ROLE/NAME")
    hosts = (*names.get_values_for_type(x509.DNSName), *names.get_values_for_type(x509.IPAddress))
    return Certificate(
        holder=Holder(cast(Role, role), unquote(name)),
        hosts=tuple(map(str, hosts)),
        serial=signed.serial_number,
        starts_at=signed.not_valid_before_utc.timestamp(),
        expires_at=signed.not_valid_after_utc.timestamp(),
        signed=signed,
    )


def read_certificate(path: Path) -> Certificate:
    pem = read_pem(path)
    try:
        return parse_certificate(pem)
    except ValueError:
        raise InputError(
            f"{path} is damaged, or foreign: this version of `fedjoule certs` did not write it."
        ) from None
