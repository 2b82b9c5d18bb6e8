"""A certificate authority in a folder. Keys are written once, and every certificate is kept."""

import fcntl
import os
import secrets
import shutil
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID

from fedjoule import InputError
from fedjoule._atomic import atomic_write
from fedjoule_orchestrator._security.certificate_fields import host_entry, name_of, outline
from fedjoule_orchestrator._security.issued import (
    issued_certificates,
    newest_by_holder,
    read_revocations,
)
from fedjoule_proto._channels import (
    AUTHORITY_FILE,
    AUTHORITY_KEY_FILE,
    CERTIFICATE_FILE,
    ISSUED_FOLDER,
    KEY_FILE,
    REVOKED_FILE,
    Holder,
    read_pem,
)
from fedjoule_proto._channels.certificates import Certificate, parse_certificate, read_certificate

ORCHESTRATOR = Holder("orchestrator", "orchestrator")

_AUTHORITY = Holder("ca", "ca")
_AUTHORITY_SECONDS = 20 * 365 * 86400
_LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "::1")
_PEM = serialization.Encoding.PEM


def create_authority(root: Path, hosts: Sequence[str], valid_seconds: float) -> None:
    """With the orchestrator's certificate, which also holds for loopback."""
    if root.exists() and (not root.is_dir() or any(root.iterdir())):
        raise InputError(f"{root} exists already, and nothing is overwritten. Name a new folder.")
    with _new_folder(root) as draft:
        key = _new_key(draft / AUTHORITY_KEY_FILE)
        # Two authorities must not share a name, or a foreign certificate looks like a forged one.
        name = name_of(f"fedjoule authority {secrets.token_hex(4)}")
        signed = (
            outline(_AUTHORITY, key.public_key(), (), time.time() + _AUTHORITY_SECONDS)
            .subject_name(name)
            .issuer_name(name)
            .sign(key, hashes.SHA256())
        )
        _write(draft / AUTHORITY_FILE, signed.public_bytes(_PEM))
        (draft / ISSUED_FOLDER).mkdir()
        authority = Authority(draft)
        authority._publish_revocations([])
        own_key = _new_key(draft / KEY_FILE).public_key()
        authority._certify(ORCHESTRATOR, own_key, [*hosts, *_LOOPBACK_HOSTS], valid_seconds, draft)


@contextmanager
def opened_authority(root: Path) -> Iterator["Authority"]:
    """One at a time, so that two revocations cannot undo each other."""
    if not (root / AUTHORITY_KEY_FILE).exists():
        raise InputError(
            f"{root / AUTHORITY_KEY_FILE} is missing. "
            "Give --certs the folder that `fedjoule certs init` made."
        )
    with (root / AUTHORITY_KEY_FILE).open("rb") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield Authority(root)


class Authority:
    def __init__(self, root: Path) -> None:
        self._root = root
        self._own = read_certificate(root / AUTHORITY_FILE)
        path = root / AUTHORITY_KEY_FILE
        pem = read_pem(path)
        try:
            key = serialization.load_pem_private_key(pem, None)
        except (ValueError, TypeError):
            key = None
        own_key = self._own.signed.public_key()
        if not isinstance(key, ec.EllipticCurvePrivateKey) or key.public_key() != own_key:
            raise InputError(f"{path} is damaged, or is not the key of {AUTHORITY_FILE}.")
        self._key = key

    def holders(self) -> dict[Holder, Certificate]:
        """Each holder's newest certificate, unless it is revoked."""
        return newest_by_holder(issued_certificates(self._root), read_revocations(self._root))

    def issue(self, holders: Sequence[Holder], valid_seconds: float) -> None:
        current = self.holders()
        known = newest_by_holder(issued_certificates(self._root))
        for holder in holders:
            if holder in current:
                raise InputError(
                    f"{holder} has a certificate already. Renew it, or revoke it first."
                )
            if holder not in known and (folder := holder.folder(self._root)).exists():
                raise InputError(f"{folder} exists already, and nothing is overwritten.")
        for holder in holders:
            if (folder := holder.folder(self._root)).exists():
                folder.rename(f"{folder}+revoked-{known[holder].serial:x}")
            with _new_folder(folder) as draft:
                _write(draft / AUTHORITY_FILE, self._own.signed.public_bytes(_PEM))
                key = _new_key(draft / KEY_FILE).public_key()
                self._certify(holder, key, (), valid_seconds, draft)

    def renew(
        self, holders: Sequence[Holder], valid_seconds: float, more_hosts: Sequence[str] = ()
    ) -> None:
        """For the same key, so only the certificate, which is no secret, has to travel."""
        for host in more_hosts:
            host_entry(host)
        for old in self._current(holders):
            hosts = [*old.hosts, *more_hosts] if old.holder == ORCHESTRATOR else []
            folder = old.holder.folder(self._root)
            folder.mkdir(0o700, parents=True, exist_ok=True)
            key = old.signed.public_key()
            assert isinstance(key, ec.EllipticCurvePublicKey)
            self._certify(old.holder, key, hosts, valid_seconds, folder)

    def revoke(self, holders: Sequence[Holder]) -> None:
        """All their certificates, since a renewed one has the same key as those before it."""
        self._current(holders)
        entries = read_revocations(self._root)
        for each in issued_certificates(self._root):
            if each.holder in holders and each.serial not in entries:
                entry = x509.RevokedCertificateBuilder(each.serial, datetime.now(UTC))
                entries[each.serial] = entry.build()
        self._publish_revocations(list(entries.values()))

    def _current(self, holders: Sequence[Holder]) -> list[Certificate]:
        current = self.holders()
        for holder in holders:
            if holder not in current:
                was_issued = holder in newest_by_holder(issued_certificates(self._root))
                state = "is revoked" if was_issued else f"has no certificate in {self._root}"
                raise InputError(f"{holder} {state}. `fedjoule certs issue` gives it a new one.")
        return [current[holder] for holder in holders]

    def _certify(
        self,
        holder: Holder,
        key: ec.EllipticCurvePublicKey,
        hosts: Sequence[str],
        valid_seconds: float,
        folder: Path,
    ) -> None:
        if self._own.expires_at < time.time():
            raise InputError(self._own.expiry_complaint)
        is_server = holder == ORCHESTRATOR
        use = ExtendedKeyUsageOID.SERVER_AUTH if is_server else ExtendedKeyUsageOID.CLIENT_AUTH
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        pem = (
            outline(holder, key, hosts, min(time.time() + valid_seconds, self._own.expires_at))
            .subject_name(name_of(f"fedjoule {holder.role}"))
            .issuer_name(self._own.signed.subject)
            .add_extension(x509.ExtendedKeyUsage([use]), critical=False)
            .add_extension(issuer, critical=False)
            .sign(self._key, hashes.SHA256())
            .public_bytes(_PEM)
        )
        # The record comes first: a certificate without one could not be revoked.
        issued = self._root / ISSUED_FOLDER
        names = (name.partition("-")[0] for name in os.listdir(issued))  # noqa: PTH208 - quicker
        number = max((int(name) for name in names if name.isdecimal()), default=0) + 1
        _write(issued / f"{number:08d}-{parse_certificate(pem).serial:x}.pem", pem)
        _write(folder / CERTIFICATE_FILE, pem)

    def _publish_revocations(self, entries: list[x509.RevokedCertificate]) -> None:
        listing = x509.CertificateRevocationListBuilder(
            issuer_name=self._own.signed.subject,
            last_update=datetime.now(UTC),
            next_update=self._own.signed.not_valid_after_utc,
            revoked_certificates=entries,
        ).add_extension(x509.CRLNumber(len(entries)), critical=False)
        pem = listing.sign(self._key, hashes.SHA256()).public_bytes(_PEM)
        _write(self._root / REVOKED_FILE, pem)


def _new_key(path: Path) -> ec.EllipticCurvePrivateKey:
    key = ec.generate_private_key(ec.SECP256R1())
    pem = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    _write(path, pem, mode=0o600)
    return key


def _write(path: Path, data: bytes, mode: int = 0o644) -> None:
    """A running orchestrator sees the old file or the new one, and never a part."""
    with atomic_write(path, mode) as file:
        file.write(data)


@contextmanager
def _new_folder(path: Path) -> Iterator[Path]:
    """It appears whole or not at all, and only its owner may enter."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(prefix=".", dir=path.parent))
    try:
        yield draft
        draft.rename(path)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
