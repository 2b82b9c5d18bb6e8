"""Round figures to the digits that the page shows, so that they take few bytes."""

from collections.abc import Sequence

import numpy as np

_DIGITS = 5
# Those that a float holds exactly.
_POWERS = np.array([float(10**exponent) for exponent in range(23)])


@np.errstate(all="ignore")
def rounded_rows(rows: Sequence[Sequence[float | None]]) -> list[list[float | None]]:
    """What printing and parsing each figure would give, sooner. One that is not finite is None."""
    values = np.array(rows, float)
    is_known = np.isfinite(values)
    sizes = np.where(is_known & (values != 0), np.abs(values), 1)
    places = _DIGITS - 1 - np.floor(np.log10(sizes)).astype(int)
    up, down = _POWERS.take(places, mode="clip"), _POWERS.take(-places, mode="clip")
    scaled = values * up / down
    whole = np.rint(scaled)
    rounded = whole / up * down
    # Near a tie, the error of scaling might decide.
    is_unsure = (np.abs(scaled - whole) > 0.499999) | (np.abs(places) >= len(_POWERS))
    rounded[is_unsure] = [float(f"{value:.{_DIGITS}g}") for value in values[is_unsure].tolist()]
    figures = rounded.astype(object)
    figures[~is_known] = None
    return list(figures.tolist())
