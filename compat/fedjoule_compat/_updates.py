"""Find the updates that would crash Flower's averaging or poison its model."""

import contextlib
import math
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
from flwr.app import Array, RecordDict
from numpy.typing import NDArray

from fedjoule_compat._app import ArrayView, ContentView, arrays_of, view_content, view_npy

_Key = TypeVar("_Key")
_Records = Mapping[str, Mapping[str, Any]]

_WEIGHT_KEYS = ("num-examples", "num_examples")
_LOSS_KEYS = ("train_loss", "train-loss", "loss")


class Summary(NamedTuple):
    """What matters of a message's content, without its data."""

    shapes: tuple[Hashable, ...]
    # The names of records and metrics, and each array's name with its shape. Flower's strategies
    # need these alike in all replies.
    layout: Hashable
    loss: float | None
    examples: float | None


def check_update(payload: bytes, sent: bytes) -> Summary:
    """Raises `ValueError` for a reply to `sent` that would poison an average."""
    try:
        return summarise(payload)
    except _NotFiniteError:
        # A model may hold a mask of -inf, which averages to the same.
        return summarise(payload, masks=_non_finite(_arrays_in(view_content(sent))))


def glance_at(payload: bytes) -> Summary:
    """Its figures alone. Raises `ValueError` only for what is no message at all."""
    try:
        content = view_content(payload)
    except Exception as error:
        raise ValueError(f"it is malformed ({type(error).__name__})") from None
    return Summary((), None, _loss_in(content), example_count(content))


def non_finite_arrays(content: RecordDict) -> list[str]:
    """The names of those with NaN or infinity."""
    return _non_finite(arrays_of(content))


def _arrays_in(content: ContentView) -> list[tuple[str, ArrayView]]:
    return [item for record in content.arrays.values() for item in record.items()]


def _non_finite(arrays: Iterable[tuple[str, Array | ArrayView]]) -> list[str]:
    names = []
    for name, array in arrays:
        # What is not NumPy's format is the app's own.
        with contextlib.suppress(Exception):
            values = view_npy(array.data)
            names += [name] * (not np.isfinite(values).all())
    return names


def summarise(
    payload: bytes, *, is_update: bool = True, masks: Collection[str] = (), with_arrays: bool = True
) -> Summary:
    """Raises `ValueError` for an update that is malformed, or not finite outside its `masks`."""
    try:
        content = view_content(payload)
        arrays = _arrays_in(content) if with_arrays else []
        shapes = [_shape(name, array, is_update, masks) for name, array in arrays]
    except _NotFiniteError:
        raise
    except Exception as error:
        raise ValueError(f"it is malformed ({type(error).__name__})") from None
    metrics = {k: v for record in content.metrics.values() for k, v in record.items()}
    for key in _WEIGHT_KEYS:
        weight = metrics.get(key, 0)
        if isinstance(weight, list) or not 0 <= weight < 2**53:
            raise ValueError(f"its {key} is {weight}")
    placed = frozenset(zip((name for name, _ in arrays), shapes, strict=True))
    layout = _layout(content.arrays if with_arrays else {}, content.metrics)
    shapes.sort(key=repr)
    return Summary(tuple(shapes), (layout, placed), _loss_in(content), example_count(content))


def _loss_in(content: ContentView) -> float | None:
    # A `NumPyClient`'s metrics travel as a config record.
    records = content.configs.get("fitres.metrics", {}), *content.metrics.values()
    named = {k: v for record in records for k, v in record.items()}
    losses = (named.get(key) for key in _LOSS_KEYS)
    return next((float(v) for v in losses if isinstance(v, int | float) and math.isfinite(v)), None)


def check_reply(payload: bytes, sent: bytes, *, is_training: bool) -> Summary:
    """As `check_update`. Of an evaluation only the metrics are averaged."""
    return check_update(payload, sent) if is_training else summarise(payload, with_arrays=False)


def judge_replies(
    replies: Iterable[tuple[_Key, bytes | Summary]],
    sent: Mapping[_Key, bytes],
    *,
    is_training: bool,
) -> tuple[dict[_Key, Summary], dict[_Key, str]]:
    """The replies that can be read, and why each would crash or poison Flower's averaging.

    One that has passed `check_reply` may be given as its summary.
    """
    summaries, faults, models = {}, {}, {}
    by_payload: dict[int, Summary] = {}
    for key, reply in replies:
        try:
            summaries[key] = (
                reply
                if isinstance(reply, Summary)
                else check_reply(reply, sent[key], is_training=is_training)
            )
        except ValueError as error:
            faults[key] = str(error)
            continue
        if id(model := sent[key]) not in by_payload:
            by_payload[id(model)] = summarise(model, is_update=False, with_arrays=is_training)
        models[key] = by_payload[id(model)]
    return summaries, faults | _misfits(summaries, models)


def example_count(content: ContentView) -> float | None:
    """How many examples an update says that it was trained on."""
    counts = (record.get(key) for record in content.metrics.values() for key in _WEIGHT_KEYS)
    return next((float(count) for count in counts if isinstance(count, int | float)), None)


def _misfits(replies: Mapping[_Key, Summary], sent: Mapping[_Key, Summary]) -> dict[_Key, str]:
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


class _NotFiniteError(ValueError):
    pass


def _shape(name: str, array: ArrayView, is_update: bool, masks: Collection[str]) -> Hashable:
    if array.stype != "numpy.ndarray" or not array.data:
        return array.stype
    if not is_update and array.shape and array.dtype != "uint8":
        return _marked(array.shape, is_complex="complex" in array.dtype)
    values = view_npy(array.data)
    if values.dtype == np.uint8 and values.ndim == 1:
        # Opaque bytes, such as a serialised tree, whose length may differ.
        return "bytes"
    if is_update and not _are_finite(values, may_be_infinite=name in masks):
        raise _NotFiniteError(f"its array {name[:100]!r} has values that are not finite numbers")
    return _marked(values.shape, is_complex=values.dtype.kind == "c")


def _are_finite(values: NDArray[Any], *, may_be_infinite: bool) -> bool:
    if values.dtype.kind not in "biufc":
        return False
    return not np.isnan(values).any() if may_be_infinite else bool(np.isfinite(values).all())


def _marked(shape: tuple[int, ...], *, is_complex: bool) -> Hashable:
    """Real types mix in a sum, but a complex array cannot be added to a real one."""
    return (*shape, "complex") if is_complex else shape


def _layout(arrays: _Records, metrics: _Records) -> Hashable:
    metric_names = (
        frozenset((key, len(v) if isinstance(v, list) else None) for key, v in record.items())
        for record in metrics.values()
    )
    return frozenset(arrays), frozenset(metrics), *map(frozenset, arrays.values()), *metric_names


def _commonest(values: Mapping[_Key, Hashable]) -> set[_Key]:
    winners = [value for value, _ in Counter(values.values()).most_common(1)]
    return {id for id, value in values.items() if value in winners}
