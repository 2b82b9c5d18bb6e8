"""Put an app's messages into exchanges."""

from collections import Counter
from collections.abc import Iterable, Sequence

from flwr.app import Message, RecordDict

from fedjoule_compat._app import arrays_of, count_bytes, encode_content
from fedjoule_compat._server_app import secure_stage
from fedjoule_proto._wire import is_training_type
from fedjoule_proto.v1.operator_pb2 import ExchangeHeader

_ROLES = {"keys": ExchangeHeader.BEFORE_ROUND, "unmasking": ExchangeHeader.AFTER_ROUND}
# Masking turns each 32-bit weight into a 64-bit integer.
_MASKED_GROWTH = 2


def role_of(message: Message) -> "ExchangeHeader.Role":
    return _ROLES.get(secure_stage(message.content) or "", ExchangeHeader.BY_TYPE)


def trains(message: Message) -> bool:
    is_own_round = role_of(message) == ExchangeHeader.BY_TYPE
    return is_own_round and is_training_type(message.metadata.message_type)


def in_waves(messages: Iterable[Message]) -> list[list[Message]]:
    """An exchange has one message for a node, and is a round of training or is not."""
    turns: Counter[int] = Counter()
    waves: dict[tuple[int, bool, int], list[Message]] = {}
    for message in messages:
        turns[node := message.metadata.dst_node_id] += 1
        waves.setdefault((turns[node], trains(message), role_of(message)), []).append(message)
    return [waves[key] for key in sorted(waves)]


def distinct_payloads(contents: Sequence[RecordDict]) -> tuple[list[bytes], list[int]]:
    """Each different content once, and where each message's stands."""
    payloads: list[bytes] = []
    indices: dict[int, int] = {}
    for content in contents:
        if id(content) in indices:
            continue
        payload = encode_content(content)
        # Older strategies make a copy of the same content for each node.
        if not payloads or payload != payloads[-1]:
            payloads.append(payload)
        indices[id(content)] = len(payloads) - 1
    return payloads, [indices[id(content)] for content in contents]


def update_bytes(content: RecordDict) -> int:
    """How large an update to the model in this message will be. 0 if that cannot be told."""
    arrays = [array for _, array in arrays_of(content)]
    # Opaque bytes, such as a serialised tree, grow in training.
    if not any(array.data for array in arrays) or any(a.dtype == "uint8" for a in arrays):
        return 0
    return count_bytes(content) * (_MASKED_GROWTH if secure_stage(content) else 1)
