"""A strategy reads each reply several times, and with a large fleet Flower's ways add up."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from flwr.app import Array, ArrayRecord, MetricRecord, RecordDict

from fedjoule_compat._app import quick_numpy, records_of
from fedjoule_compat._server_app.strategy_hooks import wrapped


@contextmanager
def quick_records() -> Iterator[None]:
    """Meanwhile arrays, and a `RecordDict`'s views of them and of metrics, are read sooner."""
    with (
        wrapped(Array, "numpy", quick_numpy),
        _quick_view("array_records", ArrayRecord),
        _quick_view("metric_records", MetricRecord),
    ):
        yield


@contextmanager
def _quick_view(name: str, kind: type) -> Iterator[None]:
    """Flower stores each record anew to make a view, and leaves the view in a reference cycle."""
    original = vars(RecordDict)[name]
    # Its checks of keys and values serve for every view.
    empty = getattr(RecordDict(), name)

    def view_of(content: RecordDict) -> Any:
        view = object.__new__(type(empty))
        vars(view).update(vars(empty), recorddict=content, _data=records_of(content, kind))
        return view

    setattr(RecordDict, name, property(view_of))
    try:
        yield
    finally:
        setattr(RecordDict, name, original)
