"""How a message's content lies in a payload.

Small content is Flower's own protobuf message. Building that copies every array six times, so the
arrays' data of large content follows it instead:

    mark, size of the protobuf message, the message with a size for each array's data, the data
"""

import struct
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias, TypeVar

from flwr.app import Array, ArrayRecord, RecordDict
from flwr.common import serde
from flwr.proto.recorddict_pb2 import RecordDict as RecordDictProto

from fedjoule._buffers import joined

Data: TypeAlias = bytes | memoryview
_Record = TypeVar("_Record")

# No protobuf message starts with a zero. The last byte is the version.
_MARK = b"\0FJ\x01"
_SIZE = struct.Struct("!Q")
_LARGE_BYTES = 64 * 1024


class ArrayView(NamedTuple):
    dtype: str
    shape: tuple[int, ...]
    stype: str
    data: Data


class ContentView(NamedTuple):
    """The records of each kind, by name. Flower's own classes take four times as long to make."""

    arrays: dict[str, dict[str, ArrayView]]
    metrics: dict[str, dict[str, Any]]
    configs: dict[str, dict[str, Any]]


def records_of(content: RecordDict, kind: type[_Record]) -> dict[str, _Record]:
    """Flower's views, such as `array_records`, are slow, and hold a model in a reference cycle."""
    return {name: record for name, record in content.items() if isinstance(record, kind)}


def arrays_of(content: RecordDict) -> list[tuple[str, Array]]:
    return [item for record in records_of(content, ArrayRecord).values() for item in record.items()]


def encode_content(content: RecordDict) -> bytes:
    parts = content_parts(content)
    return joined(*parts) if len(parts) > 1 else parts[0]


def content_parts(content: RecordDict) -> list[bytes]:
    """End to end they are its payload. No large array is copied."""
    data = [array.data for _, array in arrays_of(content)]
    if sum(map(len, data)) < _LARGE_BYTES:
        return [_serialise(content)]
    hollowed = {name: _hollow(record) for name, record in records_of(content, ArrayRecord).items()}
    head = _serialise(RecordDict({**content, **hollowed}))
    return [_MARK + _SIZE.pack(len(head)) + head, *data]


def decode_content(payload: bytes, *arrays_data: bytes) -> RecordDict:
    """Also takes the parts that `content_parts` gives, whose data it need not copy."""
    message, data_at = _message_in(payload)
    content = _content_of(message)
    if data_at is not None:
        arrays = [array for _, array in arrays_of(content)]
        data = arrays_data or map(joined, _data_in(payload, data_at, arrays))
        for array, its_data in zip(arrays, data, strict=True):
            array.data = its_data
    return content


def view_content(payload: bytes) -> ContentView:
    """It raises wherever `decode_content` would. No large array is copied."""
    message, data_at = _message_in(payload)
    view = ContentView({}, {}, {})
    for item in message.items:
        name, kind = item.key, item.WhichOneof("value")
        if kind is None or any(name in records for records in view):
            raise ValueError("a record is of no known kind, or has another's name")
        if kind == "array_record":
            found = ((each.key, each.value) for each in item.array_record.items)
            view.arrays[name] = {
                key: ArrayView(a.dtype, tuple(a.shape), a.stype, a.data) for key, a in found
            }
        elif kind == "metric_record":
            view.metrics[name] = _values_of(item.metric_record)
        else:
            view.configs[name] = _values_of(item.config_record)
    if data_at is not None:
        places = [(record, key) for record in view.arrays.values() for key in record]
        data = _data_in(payload, data_at, (record[key] for record, key in places))
        for (record, key), its_data in zip(places, data, strict=True):
            record[key] = record[key]._replace(data=its_data)
    return view


def _message_in(payload: bytes) -> tuple[RecordDictProto, int | None]:
    """Also where the arrays' data starts, if that lies apart."""
    if payload[: len(_MARK)] != _MARK:
        return RecordDictProto.FromString(payload[:]), None
    start = len(_MARK) + _SIZE.size
    end = start + _size_in(payload[len(_MARK) : start])
    return RecordDictProto.FromString(payload[start:end]), end


def _content_of(message: RecordDictProto) -> RecordDict:
    """As Flower's `recorddict_from_proto`, which makes every array and its record twice."""
    content = RecordDict()
    for item in message.items:
        match item.WhichOneof("value"):
            case "array_record":
                content[item.key] = record = ArrayRecord()
                for each in item.array_record.items:
                    record[each.key] = serde.array_from_proto(each.value)
            case "metric_record":
                content[item.key] = serde.metric_record_from_proto(item.metric_record)
            case "config_record":
                content[item.key] = serde.config_record_from_proto(item.config_record)
            case _:
                raise ValueError("a record is of no known kind")
    return content


def _data_in(payload: bytes, end: int, hollow: Iterable[Array | ArrayView]) -> list[memoryview]:
    data = []
    for array in hollow:
        start, end = end, end + _size_in(array.data)
        data.append(memoryview(payload)[start:end])
    if end != len(payload):
        raise ValueError("the payload is not as long as its arrays")
    return data


def _values_of(record: Any) -> dict[str, Any]:
    values = {}
    for item in record.items:
        value = getattr(item.value, kind := item.value.WhichOneof("value"))
        values[item.key] = list(value.vals) if kind.endswith("list") else value
    return values


def _serialise(content: RecordDict) -> bytes:
    return serde.recorddict_to_proto(content).SerializeToString()


def _hollow(record: ArrayRecord) -> ArrayRecord:
    return ArrayRecord(
        {
            name: Array(array.dtype, tuple(array.shape), array.stype, _SIZE.pack(len(array.data)))
            for name, array in record.items()
        }
    )


def _size_in(field: Data) -> int:
    if len(field) != _SIZE.size:
        raise ValueError("the payload is cut short")
    return int(_SIZE.unpack(field)[0])


def count_bytes(content: RecordDict) -> int:
    """About the size of its payload. Flower's own count raises for a list that is empty."""
    arrays = sum(record.count_bytes() for record in records_of(content, ArrayRecord).values())
    rest = {name: record for name, record in content.items() if not isinstance(record, ArrayRecord)}
    return arrays + len(encode_content(RecordDict({**rest})))
