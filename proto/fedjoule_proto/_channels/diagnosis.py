"""Find out why a connection failed. To gRPC, most refused handshakes are just a closed socket."""

import socket
import ssl
import time
from pathlib import Path
from typing import NamedTuple

from fedjoule_proto._channels.credentials import AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE

_PROBE_SECONDS = 2.0
# OpenSSL's X509_V_ERR codes.
_NOT_YET_VALID, _EXPIRED = 9, 10
_WRONG_HOST = (62, 64)
# How a client opens HTTP/2, and how the header of a server's first frame, SETTINGS, ends.
_HTTP2_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_SETTINGS_HEADER_END = b"\x04\0\0\0\0\0"
_CLOCK_ADVICE = "Check the clock of this machine."


class Diagnosis(NamedTuple):
    cause: str
    # Otherwise it may mend with no change here: a clock is set, or the orchestrator is renewed.
    is_final: bool = True


def diagnose(host: str, port: int, certs: Path | None) -> Diagnosis | None:
    """None if certificates are not the cause. This shakes hands with the orchestrator again."""
    if certs is None:
        return _probe_for_tls(host, port)
    return _check_own(certs) or _check_orchestrator(host, port, certs)


def _probe_for_tls(host: str, port: int) -> Diagnosis | None:
    try:
        # It trusts nobody, so it gets as far as being shown a certificate.
        _shake_hands(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), host, port)
    except ssl.SSLCertVerificationError:
        return Diagnosis(
            "a certificate is missing: the orchestrator uses TLS, and refuses plain text. "
            "Give --certs in place of --insecure."
        )
    except (OSError, ValueError):
        pass
    return None


def _check_own(certs: Path) -> Diagnosis | None:
    from fedjoule_proto._channels.certificates import date_of, read_certificate

    path = certs / CERTIFICATE_FILE
    own, authority = read_certificate(path), read_certificate(certs / AUTHORITY_FILE)
    if not own.is_issued_by(authority):
        return Diagnosis(f"{path} is foreign: the authority in {AUTHORITY_FILE} did not issue it.")
    if own.holder.role not in ("device", "operator"):
        return Diagnosis(f"{path} is that of {own.holder}. Use a device's or an operator's.")
    for certificate in (authority, own):
        if time.time() > certificate.expires_at:
            return Diagnosis(certificate.expiry_complaint)
        if time.time() < certificate.starts_at:
            start = date_of(certificate.starts_at)
            cause = f"the certificate of {certificate.holder} is not valid until {start}."
            return Diagnosis(f"{cause} {_CLOCK_ADVICE}", is_final=False)
    return None


def _check_orchestrator(host: str, port: int, certs: Path) -> Diagnosis | None:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        context.load_verify_locations(certs / AUTHORITY_FILE)
        context.load_cert_chain(certs / CERTIFICATE_FILE, certs / KEY_FILE, password="")
        _shake_hands(context, host, port)
    except ssl.SSLCertVerificationError as error:
        return _explain(error.verify_code, host, certs)
    except (ssl.SSLError, ConnectionResetError):
        # A bad link fails in the same ways, so this takes proof.
        if _speaks_plain_text(host, port):
            return Diagnosis(
                "the orchestrator speaks plain text, and not TLS. "
                "Start it with --certs, or give --insecure here too."
            )
    except (OSError, ValueError):
        pass
    return None


def _explain(code: int, host: str, certs: Path) -> Diagnosis:
    renew = "`fedjoule certs renew --orchestrator"
    if code in _WRONG_HOST:
        return Diagnosis(
            f"the orchestrator's certificate is not for the host name {host!r}. "
            f"Use a name that it has, or add this one with {renew} --host {host}`."
        )
    if code == _EXPIRED:
        cause = f"the orchestrator's certificate has expired. Renew it with {renew}`."
        return Diagnosis(cause, is_final=False)
    if code == _NOT_YET_VALID:
        cause = f"the orchestrator's certificate is not valid yet. {_CLOCK_ADVICE}"
        return Diagnosis(cause, is_final=False)
    return Diagnosis(
        f"the certificates in {certs} are foreign to the orchestrator, which has another "
        "authority. Check the address, or have its authority issue new ones."
    )


def _speaks_plain_text(host: str, port: int) -> bool:
    try:
        with socket.create_connection((host, port), _PROBE_SECONDS) as plain:
            plain.sendall(_HTTP2_PREFACE)
            return plain.recv(9)[3:] == _SETTINGS_HEADER_END
    except OSError:
        return False


def _shake_hands(context: ssl.SSLContext, host: str, port: int) -> None:
    context.set_alpn_protocols(["h2"])
    with socket.create_connection((host, port), _PROBE_SECONDS) as plain:
        context.wrap_socket(plain, server_hostname=host).close()
