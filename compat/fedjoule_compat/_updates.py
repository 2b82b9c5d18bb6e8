"""Find the updates that would crash a strategy or poison its model."""

import io
import math
from collections import Counter
from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict
from numpy.typing import NDArray

from fedjoule_compat._app import Data, arrays_of, records_of, view_content

_WEIGHT_KEYS = ("num-examples", "num_examples")
_NPY_MAGIC = np.lib.format.magic(1, 0)
_LOSS_KEYS = ("train_loss", "train-loss", "loss")


class Summary(NamedTuple):
    """What matters of a message's content, without its data."""

    shapes: tuple[Hashable, ...]
    # The names of records and metrics, and each array's name with its shape. Flower's strategies
    # need these alike in all replies.
    layout: Hashable
    loss: float | None
    examples: float | None


def summarise(payload: bytes, *, is_update: bool = True) -> Summary:
    """Raises `ValueError` for an update that is malformed or not finite."""
    try:
        content, data = view_content(payload)
        arrays = arrays_of(content)
        shapes = [_shape(*named, its, is_update) for named, its in zip(arrays, data, strict=True)]
    except _UnusableError:
        raise
    except Exception as error:
        raise ValueError(f"it is malformed ({type(error).__name__})") from None
    metric_records = records_of(content, MetricRecord)
    metrics = {k: v for record in metric_records.values() for k, v in record.items()}
    for key in _WEIGHT_KEYS:
        weight = metrics.get(key, 0)
        if isinstance(weight, list) or not 0 <= weight < 2**53:
            raise ValueError(f"its {key} is {weight}")
    # A `NumPyClient`'s metrics travel as a config record.
    named = {**records_of(content, ConfigRecord).get("fitres.metrics", {}), **metrics}
    losses = (named.get(key) for key in _LOSS_KEYS)
    loss = next((float(v) for v in losses if isinstance(v, int | float) and math.isfinite(v)), None)
    placed = frozenset(zip((name for name, _ in arrays), shapes, strict=True))
    layout = _layout(records_of(content, ArrayRecord), metric_records)
    return Summary(tuple(sorted(shapes, key=repr)), (layout, placed), loss, example_count(content))


def example_count(content: RecordDict) -> float | None:
    """How many examples an update says that it was trained on."""
    records = records_of(content, MetricRecord).values()
    counts = (record.get(key) for record in records for key in _WEIGHT_KEYS)
    return next((float(count) for count in counts if isinstance(count, int | float)), None)


def misfits(replies: Mapping[str, Summary], sent: Mapping[str, Summary]) -> dict[str, str]:
    """The devices whose replies do not go with the rest, and why.

    The right shape is that of the model that a device was sent. Where no reply has it, as when
    an app returns only part of its model, the right shape is the commonest.
    """
    fitting = {id for id, reply in replies.items() if reply.shapes == sent[id].shapes}
    fitting = fitting or _commonest({id: reply.shapes for id, reply in replies.items()})
    alike = _commonest({id: reply.layout for id, reply in replies.items() if id in fitting})
    # A strategy divides by the sum of these.
    if all(replies[id].examples == 0 for id in alike):
        return dict.fromkeys(replies, "no usable reply has a num-examples above 0")
    return {
        id: "its records or metrics are named unlike the others'"
        if id in fitting
        else "its arrays have the wrong shapes or types"
        for id in replies
        if id not in alike
    }


class _UnusableError(ValueError):
    pass


def _shape(name: str, array: Array, data: Data, is_update: bool) -> Hashable:
    if array.stype != "numpy.ndarray" or not data:
        return array.stype
    if not is_update and array.shape and array.dtype != "uint8":
        return _marked(tuple(array.shape), is_complex="complex" in array.dtype)
    shape, values = _view_npy(data)
    if values.dtype == np.uint8 and len(shape) == 1:
        # Opaque bytes, such as a serialised tree, whose length may differ.
        return "bytes"
    if is_update and (values.dtype.kind not in "biufc" or not np.isfinite(values).all()):
        raise _UnusableError(f"its array {name[:100]!r} has values that are not finite numbers")
    return _marked(shape, is_complex=values.dtype.kind == "c")


def _marked(shape: tuple[int, ...], *, is_complex: bool) -> Hashable:
    """Real types mix in a sum, but a complex array cannot be added to a real one."""
    return (*shape, "complex") if is_complex else shape


def _view_npy(data: Data) -> tuple[tuple[int, ...], NDArray[Any]]:
    """An array's shape, and its values where they lie, which `np.load` would copy."""
    if data[: len(_NPY_MAGIC)] != _NPY_MAGIC:
        values = np.load(io.BytesIO(data), allow_pickle=False)
        return values.shape, values
    text_at = len(_NPY_MAGIC) + 2
    values_at = text_at + int.from_bytes(data[len(_NPY_MAGIC) : text_at], "little")
    shape, dtype = _npy_header(bytes(data[len(_NPY_MAGIC) : values_at]))
    return shape, np.frombuffer(data, dtype, math.prod(shape), values_at)


@lru_cache(maxsize=1024)
def _npy_header(header: bytes) -> tuple[tuple[int, ...], np.dtype[Any]]:
    shape, _, dtype = np.lib.format.read_array_header_1_0(io.BytesIO(header))
    if dtype.subdtype:
        raise ValueError("NumPy never saves an array of arrays")
    # This raises for a shape that could not be loaded, such as a negative one.
    np.broadcast_to(0, shape)
    return shape, dtype


def _layout(arrays: Mapping[str, ArrayRecord], metrics: Mapping[str, MetricRecord]) -> Hashable:
    metric_names = (
        frozenset((key, len(v) if isinstance(v, list) else None) for key, v in record.items())
        for record in metrics.values()
    )
    return frozenset(arrays), frozenset(metrics), *map(frozenset, arrays.values()), *metric_names


def _commonest(values: Mapping[str, Hashable]) -> set[str]:
    winners = [value for value, _ in Counter(values.values()).most_common(1)]
    return {id for id, value in values.items() if value in winners}
