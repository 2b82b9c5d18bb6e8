"""A message without its model: enough for the orchestrator to tell replies that do not fit."""

import hashlib

from flwr.app import Array, ArrayRecord, ConfigRecord, RecordDict

from fedjoule_orchestrator._updates import summarise
from fedjoule_proto._flower import encode_content


def outline(content: RecordDict, *, is_update: bool) -> RecordDict:
    """Names, metrics and a digest of the shapes. Raises `ValueError` for an unusable update."""
    shapes = summarise(encode_content(content), is_update=is_update).shapes
    # The orchestrator compares arrays that have no data by their serialisation type.
    digest = hashlib.sha256(repr(shapes).encode()).hexdigest()[:16]
    arrays = {
        name: ArrayRecord({key: Array("", (), digest, b"") for key in record})
        for name, record in content.array_records.items()
    }
    configs = {name: ConfigRecord() for name in content.config_records}
    return RecordDict({**arrays, **content.metric_records, **configs})
