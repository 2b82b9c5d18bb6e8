"""How fast to send when time has a price: the root x of (x − 1)·eˣ + 1 = y.

x is the rate in nats a second a hertz, and y is the price of a second of sending over the cost of
one unit of SNR. The root is 1 + W₀((y − 1)/e), but that form loses every digit as y nears zero.
"""

from functools import cache

import numpy as np

from fedjoule._types import Floats

_SERIES_BELOW = 3e-3
_NEWTON_STEPS = 4

# The table is indexed by a float's own exponent and leading bits, which costs no logarithm.
# With 64 quadratic cells an octave, 1/x is right to 1e-7. That is at a minimum of the cost, which
# is therefore right to 1e-14.
_CELL_BITS = 6
_OCTAVES = 64
# As arrays, which NumPy need not convert at each use.
_SHIFT = np.array(52 - _CELL_BITS, np.int64)
_FIRST_CELL = np.array((1023 - _OCTAVES) << _CELL_BITS, np.int64)
TABLE_RANGE = (2.0**-_OCTAVES, 2.0**_OCTAVES)


def best_nats(price: Floats) -> Floats:
    """x for each y ≥ 0, to about twelve digits."""
    root = np.sqrt(2 * price)
    small = np.minimum(root, _SERIES_BELOW)
    series = small * (1 + small * (-1 / 3 + small * (11 / 72 - small * (43 / 540))))
    price = np.maximum(price, _SERIES_BELOW**2 / 2)
    log_price, nats = np.log(price), np.log1p(np.maximum(root, _SERIES_BELOW) + price)
    # Newton's method on the logarithm of the equation, which cannot overflow.
    for _ in range(_NEWTON_STEPS):
        scaled = nats + np.expm1(-nats)
        nats -= (nats + np.log(scaled) - log_price) * scaled / nats
    return np.where(root < _SERIES_BELOW, series, nats)


def price_of_nats(nats: Floats) -> Floats:
    """y for each x."""
    return np.where(
        nats < 1e-4,
        nats * nats * (1 / 2 + nats * (1 / 3 + nats / 8)),
        nats * np.exp(nats) - np.expm1(nats),
    )


def exact_pace(price: Floats) -> tuple[Floats, Floats]:
    """1/x and its derivative in y, for any y > 0."""
    nats = best_nats(price)
    pace = 1 / nats
    return pace, -pace * pace * pace * np.exp(-nats)


def tabled_pace(price: Floats) -> tuple[Floats, Floats]:
    """As `exact_pace`, and thirty times faster, for y within `TABLE_RANGE`."""
    constant, linear, quadratic = _table()
    cell = price.view(np.int64) >> _SHIFT
    cell -= _FIRST_CELL
    slope = quadratic.take(cell, mode="clip")
    slope *= price
    pace = linear.take(cell, mode="clip")
    pace += slope
    slope += pace
    pace *= price
    pace += constant.take(cell, mode="clip")
    return pace, slope


def any_pace(price: Floats) -> tuple[Floats, Floats]:
    """From the table where it reaches, so that no value depends on which others are asked for."""
    if TABLE_RANGE[0] <= price.min() and price.max() < TABLE_RANGE[1]:
        return tabled_pace(price)
    is_beyond = (price < TABLE_RANGE[0]) | (price >= TABLE_RANGE[1])
    pace, slope = tabled_pace(np.where(is_beyond, 1.0, price))
    pace[is_beyond], slope[is_beyond] = exact_pace(price[is_beyond])
    return pace, slope


@cache
def _table() -> tuple[Floats, Floats, Floats]:
    """A parabola through each cell's ends and middle, so the whole curve is continuous."""
    half_cells = 2 * _FIRST_CELL + np.arange((4 * _OCTAVES << _CELL_BITS) + 1, dtype=np.int64)
    price = (half_cells << (_SHIFT - 1)).view(np.float64)
    pace = 1 / best_nats(price)
    chord = np.diff(pace) / np.diff(price)
    left, middle, right = price[:-1:2], price[1::2], price[2::2]
    quadratic = (chord[1::2] - chord[::2]) / (right - left)
    linear = chord[::2] - quadratic * (left + middle)
    return pace[:-1:2] - left * (linear + quadratic * left), linear, quadratic
