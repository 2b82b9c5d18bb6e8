"""The ellipsoid method with deep cuts, for a concave function that need not be smooth."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fedjoule._types import Floats


class Point(NamedTuple):
    position: Floats
    value: float


def ascend(
    function: Callable[[Floats], tuple[float, Floats]],
    upper: Floats,
    normals: Floats,
    limits: Floats,
) -> Iterator[Point | None]:
    """Maximise subject to `normals @ x <= limits`, given that a maximum lies in [0, `upper`].

    `function` returns its value and a supergradient. Yields the best feasible point so far after
    each cut, and ends when nothing of the ellipsoid is left.
    """
    size = len(upper)
    centre = upper / 2
    # The ellipsoid is centre + axes @ u for |u| ≤ 1. Its square could turn indefinite.
    axes = np.diag(math.sqrt(size) * centre)
    best: Point | None = None
    while True:
        excess = normals @ centre - limits
        broken = int((excess > 0).argmax())
        if excess[broken] > 0:
            normal, depth = normals[broken], float(excess[broken])
        else:
            value, slope = function(centre)
            if best is None or value > best.value:
                best = Point(centre, value)
            normal, depth = -slope, best.value - value
        yield best
        direction = normal @ axes
        width = math.sqrt(direction @ direction)
        if not depth < width:
            return
        direction /= width
        depth /= width
        step = axes @ direction
        centre = centre - (1 + size * depth) / (size + 1) * step
        across = size * math.sqrt((1 - depth * depth) / (size * size - 1))
        along = size * (1 - depth) / (size + 1)
        axes = across * axes + np.outer((along - across) * step, direction)
