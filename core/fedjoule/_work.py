"""How an app lets its agent decide how much of its data it trains on in a round.

This runs in the app's own Python, so it needs only the standard library of 3.10.
"""

import math
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

from fedjoule._progress import progress

_Batch = TypeVar("_Batch")


def batches(loader: Iterable[_Batch]) -> Iterable[_Batch]:
    """Wrap the training `loader`, so that a device can be given part of an epoch.

    Keep the loop over epochs around it. A pass ends early once the round's work is done or its
    time is up, but never before its first batch. It also reports progress. Outside an agent it
    yields every batch.
    """
    return _Batches(loader)


class _Batches(Generic[_Batch]):
    """Stands in for the loader, so it can be kept, measured and gone through many times."""

    def __init__(self, loader: Iterable[_Batch]) -> None:
        self._loader = loader

    def __iter__(self) -> Iterator[_Batch]:
        return _counters[-1].one_pass(self._loader) if _counters else iter(self._loader)

    def __len__(self) -> int:
        return len(self._loader)  # type: ignore[arg-type]

    def __bool__(self) -> bool:
        return bool(self._loader)

    def __getitem__(self, place: Any) -> Any:
        return self._loader[place]  # type: ignore[index]

    def __next__(self) -> _Batch:
        """Batches that the app takes one by one are not counted."""
        return next(self._loader)  # type: ignore[call-overload,no-any-return]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._loader, name)


class StepCounter:
    """Counts one task's work in steps, of which a whole pass over the loader is one."""

    def __init__(self, steps: float, most_steps: float | None, stop_seconds: float | None) -> None:
        # Both stay None unless the app uses `batches`.
        self.steps_done: float | None = None
        self.batches_per_step: int | None = None
        self._steps, self._most_steps = steps, math.inf if most_steps is None else most_steps
        self._stop_at = math.inf if stop_seconds is None else time.monotonic() + stop_seconds

    def one_pass(self, loader: Iterable[_Batch]) -> Iterator[_Batch]:
        try:
            length = len(loader)  # type: ignore[arg-type]
        except TypeError:
            length = 0
        before, self.batches_per_step = self.steps_done or 0.0, length or 1
        if not length:
            # Nobody knows what share of it a batch is, so the pass stays whole.
            yield from loader
            self.steps_done = before + 1
            progress(self.steps_done / self._steps)
            return
        started_at = time.monotonic()
        for count, batch in enumerate(loader, start=1):
            self.steps_done = done = before + count / length
            yield batch
            progress(done / self._steps)
            # Stop at the batch that ends nearest to the limit.
            now = time.monotonic()
            is_late = now + (now - started_at) / count / 2 > self._stop_at
            if is_late or done + 0.5 / length > self._most_steps:
                return


_counters: list[StepCounter] = []


@contextmanager
def counting_steps(counter: StepCounter) -> Iterator[None]:
    _counters.append(counter)
    try:
        yield
    finally:
        _counters.remove(counter)
