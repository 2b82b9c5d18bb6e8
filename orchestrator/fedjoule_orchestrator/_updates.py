"""Find the updates that would crash a strategy or poison its model."""

import io
import math
from collections import Counter
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
from flwr.app import Array, RecordDict

from fedjoule_proto._flower import decode_content

_WEIGHT_KEYS = ("num-examples", "num_examples")
_LOSS_KEYS = ("train_loss", "train-loss", "loss")


class Summary(NamedTuple):
    """What matters of a message's content, without its data."""

    shapes: tuple[Hashable, ...]
    # The names of records and metrics, and each array's name with its shape. Flower's strategies
    # need these alike in all replies.
    layout: Hashable
    loss: float | None


def summarise(payload: bytes, *, is_update: bool = True) -> Summary:
    """Raises `ValueError` for an update that is malformed or not finite."""
    try:
        content = decode_content(payload)
        arrays = [item for record in content.array_records.values() for item in record.items()]
        shapes = [_shape(name, array, is_update) for name, array in arrays]
    except _UnusableError:
        raise
    except Exception as error:
        raise ValueError(f"it is malformed ({type(error).__name__})") from None
    metrics = {k: v for record in content.metric_records.values() for k, v in record.items()}
    for key in _WEIGHT_KEYS:
        weight = metrics.get(key, 0)
        if isinstance(weight, list) or not 0 <= weight < 2**53:
            raise ValueError(f"its {key} is {weight}")
    # A `NumPyClient`'s metrics travel as a config record.
    named = {**content.config_records.get("fitres.metrics", {}), **metrics}
    losses = (named.get(key) for key in _LOSS_KEYS)
    loss = next((float(v) for v in losses if isinstance(v, int | float) and math.isfinite(v)), None)
    placed = frozenset(zip((name for name, _ in arrays), shapes, strict=True))
    return Summary(tuple(sorted(shapes, key=repr)), (_layout(content), placed), loss)


def example_count(content: RecordDict) -> float | None:
    """How many examples an update says that it was trained on."""
    counts = (record.get(key) for record in content.metric_records.values() for key in _WEIGHT_KEYS)
    return next((float(count) for count in counts if isinstance(count, int | float)), None)


def misfits(replies: Mapping[str, Summary], sent: Mapping[str, Summary]) -> dict[str, str]:
    """The devices whose replies do not go with the rest, and why.

    The right shape is that of the model that a device was sent. Where no reply has it, as when
    an app returns only part of its model, the right shape is the commonest.
    """
    fitting = {id for id, reply in replies.items() if reply.shapes == sent[id].shapes}
    fitting = fitting or _commonest({id: reply.shapes for id, reply in replies.items()})
    alike = _commonest({id: reply.layout for id, reply in replies.items() if id in fitting})
    return {
        id: "its records or metrics are named unlike the others'"
        if id in fitting
        else "its arrays have the wrong shapes"
        for id in replies
        if id not in alike
    }


class _UnusableError(ValueError):
    pass


def _shape(name: str, array: Array, is_update: bool) -> Hashable:
    if array.stype != "numpy.ndarray" or not array.data:
        return array.stype
    if not is_update and array.shape and array.dtype != "uint8":
        return tuple(array.shape)
    values = np.load(io.BytesIO(array.data), allow_pickle=False)
    if values.dtype == np.uint8 and values.ndim == 1:
        # Opaque bytes, such as a serialised tree, whose length may differ.
        return "bytes"
    if is_update and (values.dtype.kind not in "biufc" or not np.isfinite(values).all()):
        raise _UnusableError(f"its array {name[:100]!r} has values that are not finite numbers")
    shape: tuple[int, ...] = values.shape
    return shape


def _layout(content: RecordDict) -> Hashable:
    arrays = [frozenset(record) for record in content.array_records.values()]
    metrics = [
        frozenset((key, len(v) if isinstance(v, list) else None) for key, v in record.items())
        for record in content.metric_records.values()
    ]
    return frozenset(content.array_records), frozenset(content.metric_records), *arrays, *metrics


def _commonest(values: Mapping[str, Hashable]) -> set[str]:
    winners = [value for value, _ in Counter(values.values()).most_common(1)]
    return {id for id, value in values.items() if value in winners}
