"""A message without its model: enough for the orchestrator to tell replies that do not fit."""

from flwr.app import Array, ArrayRecord, ConfigRecord, RecordDict

from fedjoule_orchestrator._updates import summarise
from fedjoule_proto._flower import encode_content


def outline(content: RecordDict, *, is_update: bool) -> RecordDict:
    """Names, shapes and numbers. Raises `ValueError` for an update's array that is unusable."""

    def hollow(name: str, array: Array) -> Array:
        alone = encode_content(RecordDict({"arrays": ArrayRecord({name: array})}))
        # The orchestrator compares arrays that have no data by their serialisation type.
        return Array("", (), repr(summarise(alone, is_update=is_update).shapes), b"")

    arrays = {
        key: ArrayRecord({name: hollow(name, array) for name, array in record.items()})
        for key, record in content.array_records.items()
    }
    configs = {
        key: ConfigRecord({name: v for name, v in record.items() if isinstance(v, float)})
        for key, record in content.config_records.items()
    }
    return RecordDict({**arrays, **content.metric_records, **configs})
