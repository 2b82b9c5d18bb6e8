"""The certificate authority, and who may call what."""

from fedjoule_orchestrator._security.authority import (
    ORCHESTRATOR,
    create_authority,
    opened_authority,
)
from fedjoule_orchestrator._security.issued import (
    issued_certificates,
    newest_by_holder,
    read_revocations,
)
