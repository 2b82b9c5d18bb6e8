"""How a training function tells its agent how far it has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

_listeners: list[Callable[[float], None]] = []


def progress(fraction: float) -> None:
    """Report the share of this round's local training that is done, from 0 to 1.

    With it the agent corrects its CPU frequency in mid-round. Outside an agent it does nothing.
    """
    for listener in _listeners:
        listener(float(fraction))


@contextmanager
def listening_to_progress(listener: Callable[[float], None]) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
