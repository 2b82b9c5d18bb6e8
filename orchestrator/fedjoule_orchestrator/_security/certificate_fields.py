"""The X.509 fields of the certificates that the authority signs."""

import ipaddress
import re
import time
from collections.abc import Sequence
from datetime import UTC, datetime

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import NameOID

from fedjoule import InputError
from fedjoule_proto._channels import Holder
from fedjoule_proto._channels.certificates import uri_of

# A device whose clock is a little behind must still accept a new certificate.
_BACKDATING_SECONDS = 86400
_HOST_NAME = re.compile(r"(?=.{1,253}$)(\*\.)?[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*")


def outline(
    holder: Holder, key: ec.EllipticCurvePublicKey, hosts: Sequence[str], expires_at: float
) -> x509.CertificateBuilder:
    signs = holder.role == "ca"
    names = [x509.UniformResourceIdentifier(uri_of(holder)), *map(host_entry, hosts)]
    usage = x509.KeyUsage(
        digital_signature=not signs,
        key_cert_sign=signs,
        crl_sign=signs,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder(public_key=key, serial_number=x509.random_serial_number())
        .not_valid_before(datetime.fromtimestamp(time.time() - _BACKDATING_SECONDS, UTC))
        .not_valid_after(datetime.fromtimestamp(expires_at, UTC))
        .add_extension(x509.BasicConstraints(signs, 0 if signs else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectAlternativeName(dict.fromkeys(names)), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )


def host_entry(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host.strip("[]")))
    except ValueError:
        if not _HOST_NAME.fullmatch(host.lower()):
            raise InputError(
                f"--host {host!r}: write a host name in ASCII or an IP address, with no port."
            ) from None
        return x509.DNSName(host.lower())


def name_of(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])
