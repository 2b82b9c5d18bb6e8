"""Flower's apps and messages, in the terms of our wire."""

from pathlib import Path

from flwr.app import Error, Message, RecordDict

from fedjoule_compat._app import (
    SUPERLINK_NODE_ID,
    AppFolder,
    Run,
    decode_content,
    envelope_of,
    instruction_from,
    metadata_of,
    take_identity,
)
from fedjoule_compat._identity import identify_app
from fedjoule_proto._wire import fields_of, stable_id
from fedjoule_proto.v1.common_pb2 import Envelope, Failure


class FlowerApp(AppFolder):
    """An app together with the identity by which devices are told to have it."""

    def __init__(self, directory: Path) -> None:
        self.identity = identify_app(directory)
        super().__init__(directory)


def join_run(run_id: str, node_id: int) -> Run:
    """Give this process the identity that Flower needs before it creates a `Message`."""
    return take_identity(stable_id(run_id), node_id)


def seal(message: Message, message_id: str) -> Envelope:
    """Give an outgoing message its id, as a SuperLink would, and return its metadata."""
    return Envelope(**envelope_of(message, message_id))


def open_instruction(envelope: Envelope, payload: bytes) -> Message:
    return instruction_from(fields_of(envelope), payload)


def open_reply(sent: Message, body: bytes | RecordDict | Failure) -> Message:
    asked = sent.metadata.message_id
    fields = envelope_of(sent, asked) | {"message_id": f"{asked}-reply"}
    metadata = metadata_of(fields, sent.metadata.dst_node_id, SUPERLINK_NODE_ID, asked)
    inside = decode_content(body) if isinstance(body, bytes) else body
    if isinstance(inside, Failure):
        inside = Error(inside.code, inside.reason)  # type: ignore[assignment]
    return Message(inside, metadata=metadata)  # type: ignore[call-overload,no-any-return]
