"""A message's metadata, as a dictionary with the fields of the wire's `Envelope`."""

import time
from typing import Any

from flwr.app import Message, Metadata
from flwr.common.constant import SUPERLINK_NODE_ID

from fedjoule_compat._app.payload import decode_content
from fedjoule_compat._app.versions import Run, TaskIdentity


def take_identity(run_number: int, node_id: int) -> Run:
    """Give this process the identity that Flower needs before it creates a `Message`."""
    TaskIdentity.run_id = TaskIdentity.task_id = run_number
    TaskIdentity.node_id = node_id
    return Run.create_empty(run_number)


def envelope_of(message: Message, message_id: str) -> dict[str, Any]:
    """Give an outgoing message its id, as a SuperLink would, and return its metadata."""
    metadata = message.metadata
    metadata.__dict__["_message_id"] = message_id
    return {
        "message_id": message_id,
        "node_id": metadata.dst_node_id,
        "message_type": metadata.message_type,
        "group_id": metadata.group_id,
        "ttl_seconds": metadata.ttl,
    }


def instruction_from(envelope: dict[str, Any], *payload: bytes) -> Message:
    metadata = metadata_of(envelope, SUPERLINK_NODE_ID, envelope["node_id"], "")
    return Message(decode_content(*payload), metadata=metadata)  # type: ignore[call-overload,no-any-return]


def metadata_of(envelope: dict[str, Any], source: int, destination: int, reply_to: str) -> Metadata:
    return Metadata(
        run_id=TaskIdentity.run_id,
        message_id=envelope["message_id"],
        src_node_id=source,
        dst_node_id=destination,
        reply_to_message_id=reply_to,
        group_id=envelope["group_id"],
        # This machine's clock, since wall clocks need not agree.
        created_at=time.time(),
        ttl=envelope["ttl_seconds"],
        message_type=envelope["message_type"],
    )
