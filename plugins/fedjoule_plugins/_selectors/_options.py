"""Checks of the options that selectors share."""

import math
from numbers import Integral, Real


def checked_count(count: int | None) -> int | None:
    if count is not None and (
        isinstance(count, bool) or not isinstance(count, Integral) or count < 1
    ):
        raise ValueError(f"count is {count!r}; give a whole number of devices, 1 or more")
    return count


def checked_number(name: str, value: float, most: float = math.inf) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and math.isfinite(value) and 0 <= value <= most):
        wanted = f"from 0 to {most:g}" if math.isfinite(most) else "of 0 or more"
        raise ValueError(f"{name} is {value!r}; give a number {wanted}")
    return value
