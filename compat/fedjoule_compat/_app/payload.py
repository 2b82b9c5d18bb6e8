"""How a message's content lies in a payload.

Small content is Flower's own protobuf message. Building that copies every array six times, so the
arrays' data of large content follows it instead:

    mark, size of the protobuf message, the message with a size for each array's data, the data
"""

import struct
from typing import TypeAlias, TypeVar

from flwr.app import Array, ArrayRecord, RecordDict
from flwr.common import serde
from flwr.proto.recorddict_pb2 import RecordDict as RecordDictProto

Data: TypeAlias = bytes | memoryview
_Record = TypeVar("_Record")

# No protobuf message starts with a zero. The last byte is the version.
_MARK = b"\0FJ\x01"
_SIZE = struct.Struct("!Q")
_LARGE_BYTES = 64 * 1024


def records_of(content: RecordDict, kind: type[_Record]) -> dict[str, _Record]:
    """Flower's views, such as `array_records`, are slow, and hold a model in a reference cycle."""
    return {name: record for name, record in content.items() if isinstance(record, kind)}


def arrays_of(content: RecordDict) -> list[tuple[str, Array]]:
    return [item for record in records_of(content, ArrayRecord).values() for item in record.items()]


def encode_content(content: RecordDict) -> bytes:
    data = [array.data for _, array in arrays_of(content)]
    if sum(map(len, data)) < _LARGE_BYTES:
        return _serialise(content)
    hollowed = {name: _hollow(record) for name, record in records_of(content, ArrayRecord).items()}
    head = _serialise(RecordDict({**content, **hollowed}))
    return b"".join([_MARK, _SIZE.pack(len(head)), head, *data])


def decode_content(payload: bytes) -> RecordDict:
    content, data = view_content(payload)
    for (_, array), its_data in zip(arrays_of(content), data, strict=True):
        array.data = bytes(its_data)
    return content


def view_content(payload: bytes) -> tuple[RecordDict, list[Data]]:
    """The content, and the data that belongs in each of `arrays_of` it. No array is copied."""
    if payload[: len(_MARK)] != _MARK:
        content = _parse(payload[:])
        return content, [array.data for _, array in arrays_of(content)]
    start = len(_MARK) + _SIZE.size
    end = start + _size_in(payload[len(_MARK) : start])
    content = _parse(payload[start:end])
    data: list[Data] = []
    for _, array in arrays_of(content):
        start, end = end, end + _size_in(array.data)
        data.append(memoryview(payload)[start:end])
    if end != len(payload):
        raise ValueError("the payload is not as long as its arrays")
    return content, data


def _serialise(content: RecordDict) -> bytes:
    return serde.recorddict_to_proto(content).SerializeToString()


def _parse(data: bytes) -> RecordDict:
    return serde.recorddict_from_proto(RecordDictProto.FromString(data))


def _hollow(record: ArrayRecord) -> ArrayRecord:
    return ArrayRecord(
        {
            name: Array(array.dtype, tuple(array.shape), array.stype, _SIZE.pack(len(array.data)))
            for name, array in record.items()
        }
    )


def _size_in(field: bytes) -> int:
    if len(field) != _SIZE.size:
        raise ValueError("the payload is cut short")
    return int(_SIZE.unpack(field)[0])


def count_bytes(content: RecordDict) -> int:
    """About the size of its payload. Flower's own count raises for a list that is empty."""
    arrays = sum(record.count_bytes() for record in records_of(content, ArrayRecord).values())
    rest = {name: record for name, record in content.items() if not isinstance(record, ArrayRecord)}
    return arrays + len(encode_content(RecordDict({**rest})))
