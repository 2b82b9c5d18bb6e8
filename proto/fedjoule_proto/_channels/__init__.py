"""gRPC channels, their credentials, and the causes of a failed connection.

`certificates` is imported by its own name, since it loads `cryptography`, which an agent can spare.
"""

from fedjoule_proto._channels.channels import (
    MAX_MESSAGE_BYTES,
    WINDOW_OPTIONS,
    Address,
    Endpoint,
    UnreachableError,
    abort_call,
    error_of_call,
    keepalive_options,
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
