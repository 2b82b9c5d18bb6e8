"""The orchestrator's certificate and its revocations, followed as their files change."""

import logging
import time
from pathlib import Path
from typing import Any

import grpc

from fedjoule import InputError
from fedjoule_orchestrator._security.issued import read_revocations
from fedjoule_proto._channels import (
    AUTHORITY_FILE,
    CERTIFICATE_FILE,
    KEY_FILE,
    REVOKED_FILE,
    read_credentials,
)
from fedjoule_proto._channels.certificates import date_of, read_certificate

_log = logging.getLogger(__name__)

_EXPIRY_WARNING_SECONDS = 30 * 86400


class Trust:
    def __init__(self, root: Path) -> None:
        # When each serial number was revoked. A list that is lost or put back restores none.
        self.revoked_at: dict[int, float] = {}
        self._root = root
        self._renewed: Any = None
        self._stamps = {self._read_own: self._own_stamp(), self._read_revoked: self._list_stamp()}
        self._read_own()
        self._read_revoked()

    def server_credentials(self) -> Any:
        return grpc.dynamic_ssl_server_credentials(
            self._take_renewed(), self._take_renewed, require_client_authentication=True
        )

    def refresh(self) -> None:
        stamps = {self._read_own: self._own_stamp(), self._read_revoked: self._list_stamp()}
        for read, stamp in stamps.items():
            if stamp != self._stamps[read]:
                try:
                    read()
                except InputError as error:
                    _log.error("%s Going on with what was read before.", error)
        self._stamps = stamps

    def _take_renewed(self) -> Any:
        """gRPC asks before each handshake, and keeps what it has on None."""
        renewed, self._renewed = self._renewed, None
        return renewed

    def _read_own(self) -> None:
        authority, key, pem = read_credentials(self._root)
        path = self._root / CERTIFICATE_FILE
        own = read_certificate(path)
        if own.holder.role != "orchestrator":
            raise InputError(
                f"{path} is the certificate of {own.holder}. "
                "Give --certs the folder that `fedjoule certs init` made."
            )
        if not own.is_issued_by(read_certificate(self._root / AUTHORITY_FILE)):
            raise InputError(f"{path} is foreign: {AUTHORITY_FILE} did not issue it.")
        if (seconds_left := own.expires_at - time.time()) < 0:
            raise InputError(own.expiry_complaint)
        _log.log(
            logging.WARNING if seconds_left < _EXPIRY_WARNING_SECONDS else logging.INFO,
            "the certificate for %s holds until %s",
            ", ".join(own.hosts),
            date_of(own.expires_at),
        )
        self._renewed = grpc.ssl_server_certificate_configuration([(key, pem)], authority)

    def _read_revoked(self) -> None:
        for serial, entry in read_revocations(self._root).items():
            self.revoked_at[serial] = entry.revocation_date_utc.timestamp()

    def _own_stamp(self) -> object:
        names = (AUTHORITY_FILE, CERTIFICATE_FILE, KEY_FILE)
        return [stamp_of(self._root / name) for name in names]

    def _list_stamp(self) -> object:
        return stamp_of(self._root / REVOKED_FILE)


def stamp_of(path: Path) -> object:
    """It changes when the file does."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_ctime_ns
