"""Every use of Flower's private parts, so that a new Flower release is checked in one place."""

import time
import traceback
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click
import flwr
from flwr.app import Error, Message, Metadata, RecordDict
from flwr.clientapp import ClientApp
from flwr.common import config, serde
from flwr.common.constant import SUPERLINK_NODE_ID
from flwr.common.secure_aggregation.secaggplus_constants import RECORD_KEY_CONFIGS
from flwr.proto.recorddict_pb2 import RecordDict as RecordDictProto
from flwr.serverapp import ServerApp
from flwr.supercore.object_ref import load_app
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

from fedjoule import InputError
from fedjoule_proto._wire import (
    Config,
    Data,
    arrays_of,
    identify_app,
    join_payload,
    split_payload,
    stable_id,
)
from fedjoule_proto.v1.common_pb2 import Envelope, Failure

__all__ = ["SUPERLINK_NODE_ID", "Run"]

_OUR_FOLDERS = ("/fedjoule_proto/", "/fedjoule_agent/", "/fedjoule_orchestrator/")


class FlowerApp:
    """A Flower app's folder: its configuration and its two components."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.manifest = directory / "pyproject.toml"
        self.identity = identify_app(directory)
        try:
            settings = config.get_project_config(directory)["tool"]["flwr"]["app"]
        except (ValueError, TypeError, AttributeError) as error:
            raise InputError(f"{self.manifest}: {error}") from None
        self._components = settings["components"]
        self.default_config: Config = config.flatten_dict(settings.get("config"))

    def run_config(self, overrides: Mapping[str, Any]) -> Config:
        if unknown := [key for key in overrides if key not in self.default_config]:
            raise InputError(
                f"{self.manifest}: [tool.flwr.app.config] has no key {unknown[0]!r}. "
                f"It has: {', '.join(self.default_config) or 'none'}."
            )
        return {**self.default_config, **overrides}

    def load_server_app(self) -> ServerApp:
        app: ServerApp = self._load("serverapp", ServerApp)
        return app

    def load_client_app(self) -> ClientApp:
        app: ClientApp = self._load("clientapp", ClientApp)
        return app

    def _load(self, component: str, expected: type) -> Any:
        reference = self._components.get(component)
        place = f"{self.manifest}: {component} = {reference!r}"
        try:
            app = load_app(reference, ImportError, self.directory)
        except (Exception, SystemExit) as error:
            raise InputError(f"{place} cannot be loaded: {describe_exception(error)}") from None
        if not isinstance(app, expected):
            raise InputError(f"{place} is a {type(app).__name__}, not a {expected.__name__}.")
        return app


def describe_exception(error: BaseException) -> str:
    """One line: what the user's code raised, and where."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(("<", str(Path(flwr.__file__).parent)))
        and not any(part in frame.filename for part in (*_OUR_FOLDERS, "/importlib/"))
    ]
    own_frames = [frame for frame in frames if "-packages/" not in frame.filename] or frames
    place = f" at {own_frames[-1].filename}:{own_frames[-1].lineno}" if own_frames else ""
    return f"{type(error).__name__}{place}: {' '.join(str(error).split())}"


def parse_config(texts: Sequence[str], option: str) -> Config:
    """Read `--run-config` or `--node-config` as Flower does."""
    for text in texts:
        # Flower would drop such a word in silence.
        if text.strip() and "=" not in text and not text.endswith(".toml"):
            raise InputError(f"{option} {text!r}: write key=value, or name a .toml file.")
    try:
        return config.parse_config_args(list(texts))
    except (click.ClickException, ValueError, OSError) as error:
        raise InputError(f"{option}: {error}") from None


def join_run(run_id: str, node_id: int) -> Run:
    """Give this process the identity that Flower needs before it creates a `Message`."""
    number = stable_id(run_id)
    TaskIdentity.run_id, TaskIdentity.task_id, TaskIdentity.node_id = number, number, node_id
    return Run.create_empty(number)


def encode_content(content: RecordDict) -> bytes:
    return join_payload(content, lambda head: serde.recorddict_to_proto(head).SerializeToString())


def decode_content(payload: bytes) -> RecordDict:
    content, data = view_content(payload)
    for (_, array), its_data in zip(arrays_of(content), data, strict=True):
        array.data = bytes(its_data)
    return content


def view_content(payload: bytes) -> tuple[RecordDict, list[Data]]:
    """The content, and apart from it each array's data, which is not copied."""
    return split_payload(
        payload, lambda head: serde.recorddict_from_proto(RecordDictProto.FromString(head))
    )


def uses_secure_aggregation(content: RecordDict) -> bool:
    return RECORD_KEY_CONFIGS in content


def seal(message: Message, message_id: str) -> Envelope:
    """Give an outgoing message its id, as a SuperLink would, and return its metadata."""
    metadata = message.metadata
    metadata.__dict__["_message_id"] = message_id
    return Envelope(
        message_id=message_id,
        node_id=metadata.dst_node_id,
        message_type=metadata.message_type,
        group_id=metadata.group_id,
        ttl_seconds=metadata.ttl,
    )


def make_reply_to(reply: Message, message_id: str) -> None:
    reply.metadata.__dict__["_reply_to_message_id"] = message_id


def open_instruction(envelope: Envelope, payload: bytes) -> Message:
    metadata = _metadata(envelope, envelope.message_id, SUPERLINK_NODE_ID, envelope.node_id, "")
    return Message(decode_content(payload), metadata=metadata)  # type: ignore[call-overload,no-any-return]


def open_reply(envelope: Envelope, body: bytes | Failure) -> Message:
    """The reply to the message in `envelope`."""
    asked = envelope.message_id
    metadata = _metadata(envelope, f"{asked}-reply", envelope.node_id, SUPERLINK_NODE_ID, asked)
    inside = Error(body.code, body.reason) if isinstance(body, Failure) else decode_content(body)
    return Message(inside, metadata=metadata)  # type: ignore[call-overload,no-any-return]


def _metadata(
    envelope: Envelope, message_id: str, source: int, destination: int, reply_to: str
) -> Metadata:
    return Metadata(
        run_id=TaskIdentity.run_id,
        message_id=message_id,
        src_node_id=source,
        dst_node_id=destination,
        reply_to_message_id=reply_to,
        group_id=envelope.group_id,
        # This machine's clock, since wall clocks need not agree.
        created_at=time.time(),
        ttl=envelope.ttl_seconds,
        message_type=envelope.message_type,
    )
