"""A message without its model: enough for the orchestrator to tell replies that do not fit."""

from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict

from fedjoule_compat._app import records_of
from fedjoule_compat._flower import encode_content
from fedjoule_compat._updates import summarise


def without_data(content: RecordDict, *, is_update: bool) -> RecordDict:
    """Names, shapes and numbers. Raises `ValueError` for an update's array that is unusable."""

    def hollow(name: str, array: Array) -> Array:
        alone = encode_content(RecordDict({"arrays": ArrayRecord({name: array})}))
        # The orchestrator compares arrays that have no data by their serialisation type.
        return Array("", (), repr(summarise(alone, is_update=is_update).shapes), b"")

    arrays = {
        key: ArrayRecord({name: hollow(name, array) for name, array in record.items()})
        for key, record in records_of(content, ArrayRecord).items()
    }
    configs = {
        key: ConfigRecord({name: v for name, v in record.items() if isinstance(v, float)})
        for key, record in records_of(content, ConfigRecord).items()
    }
    return RecordDict({**arrays, **records_of(content, MetricRecord), **configs})
