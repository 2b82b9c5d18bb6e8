"""How a training function tells its agent how far it has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

# An app may report after every minibatch; the agent needs far less.
_PROGRESS_STEP = 0.02

_listeners: list[Callable[[float], None]] = []


def progress(fraction: float) -> None:
    """Report the `fraction` of this round's local training that is done, from 0 to 1.

    With it the agent corrects its CPU frequency in mid-round. Outside an agent it does nothing.
    """
    for listener in _listeners:
        listener(float(fraction))


@contextmanager
def listening_to_progress(listener: Callable[[float], None]) -> Iterator[None]:
    """`listener` hears each real step forward, short of the end."""
    reported = 0.0

    def pass_on(fraction: float) -> None:
        nonlocal reported
        if reported + _PROGRESS_STEP <= fraction < 1:
            reported = fraction
            listener(fraction)

    _listeners.append(pass_on)
    try:
        yield
    finally:
        _listeners.remove(pass_on)
