"""The public part of an authority's folder: what it has issued, and what it has revoked."""

from collections.abc import Collection, Iterable
from functools import cache
from pathlib import Path

from cryptography import x509

from fedjoule import InputError
from fedjoule_proto._channels import AUTHORITY_FILE, ISSUED_FOLDER, REVOKED_FILE, Holder, read_pem
from fedjoule_proto._channels.certificates import Certificate, read_certificate

# These files are named by serial number, and never change.
_read_issued = cache(read_certificate)


def issued_certificates(root: Path) -> list[Certificate]:
    """In order of issue."""
    return [_read_issued(path) for path in sorted((root / ISSUED_FOLDER).glob("*.pem"))]


def newest_by_holder(
    certificates: Iterable[Certificate], revoked: Collection[int] = ()
) -> dict[Holder, Certificate]:
    return {each.holder: each for each in certificates if each.serial not in revoked}


def read_revocations(root: Path) -> dict[int, x509.RevokedCertificate]:
    """By serial number."""
    path = root / REVOKED_FILE
    authority, pem = read_certificate(root / AUTHORITY_FILE), read_pem(path)
    try:
        listing = x509.load_pem_x509_crl(pem)
    except ValueError:
        raise InputError(f"{path} is damaged: it is not a revocation list in PEM.") from None
    if not listing.is_signature_valid(authority.signed.public_key()):  # type: ignore[arg-type]
        raise InputError(f"{path} is foreign: the authority in {root} did not sign it.")
    return {entry.serial_number: entry for entry in listing}
