"""gRPC channels, their credentials, and the causes of a failed connection."""

from fedjoule_proto._channels.certificates import (
    Certificate,
    date_of,
    parse_certificate,
    read_certificate,
    uri_of,
)
from fedjoule_proto._channels.channels import (
    KEEPALIVE_OPTIONS,
    MAX_MESSAGE_BYTES,
    Address,
    Endpoint,
    UnreachableError,
    abort_call,
    error_of_call,
)
from fedjoule_proto._channels.credentials import (
    AUTHORITY_FILE,
    AUTHORITY_KEY_FILE,
    CERTIFICATE_FILE,
    FIRST_OPERATOR,
    ISSUED_FOLDER,
    KEY_FILE,
    REVOKED_FILE,
    CertificateError,
    Holder,
    read_credentials,
    read_pem,
)
from fedjoule_proto._channels.endpoints import check_security, read_endpoint
