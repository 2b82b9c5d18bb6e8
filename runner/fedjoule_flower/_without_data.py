"""A message without its model: enough for the orchestrator to tell replies that do not fit."""

from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict

from fedjoule_compat._app import records_of
from fedjoule_compat._flower import encode_content
from fedjoule_compat._updates import non_finite_arrays, summarise


def without_data(
    content: RecordDict, *, with_arrays: bool, sent: RecordDict | None = None
) -> RecordDict:
    """Names, shapes and numbers. Given what was `sent`, an unusable update raises `ValueError`."""

    def hollow(name: str, array: Array) -> Array:
        alone = encode_content(RecordDict({"arrays": ArrayRecord({name: array})}))
        try:
            shapes = summarise(alone, is_update=sent is not None).shapes
        except ValueError:
            shapes = summarise(alone, masks=non_finite_arrays(sent or RecordDict())).shapes
        # The orchestrator compares arrays that have no data by their serialisation type.
        return Array("", (), repr(shapes), b"")

    arrays = {
        key: ArrayRecord({name: hollow(name, array) for name, array in record.items()})
        for key, record in records_of(content, ArrayRecord).items()
        if with_arrays
    }
    configs = {
        key: ConfigRecord({name: v for name, v in record.items() if isinstance(v, float)})
        for key, record in records_of(content, ConfigRecord).items()
    }
    return RecordDict({**arrays, **records_of(content, MetricRecord), **configs})
