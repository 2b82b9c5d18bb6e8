"""Read NumPy's format. `np.load` parses each header anew, which takes longer than a small array."""

import io
import math
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from flwr.app import Array
from numpy.typing import NDArray

from fedjoule_compat._app.payload import Data

_MAGIC = np.lib.format.magic(1, 0)


def view_npy(data: Data) -> NDArray[Any]:
    """An array's values where they lie, which `np.load` would copy."""
    if data[: len(_MAGIC)] != _MAGIC:
        loaded: NDArray[Any] = np.load(io.BytesIO(data), allow_pickle=False)
        return loaded
    text_at = len(_MAGIC) + 2
    values_at = text_at + int.from_bytes(data[len(_MAGIC) : text_at], "little")
    shape, is_fortran, dtype = _header(bytes(data[len(_MAGIC) : values_at]))
    values = np.frombuffer(data, dtype, math.prod(shape), values_at)
    return values.reshape(shape, order="F" if is_fortran else "C")


def quick_numpy(original: Callable[[Array], NDArray[Any]], array: Array) -> NDArray[Any]:
    """As `Array.numpy`, which is left whatever is unusual or wrong."""
    if array.stype == "numpy.ndarray" and array.data[: len(_MAGIC)] == _MAGIC:
        with suppress(Exception):
            if (values := view_npy(array.data)).dtype.kind in "biufc":
                return values.copy(order="K")
    return original(array)


@lru_cache(maxsize=1024)
def _header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(io.BytesIO(header))
    if dtype.subdtype:
        raise ValueError("NumPy never saves an array of arrays")
    # This raises for a shape that could not be loaded, such as a negative one.
    np.broadcast_to(0, shape)
    return shape, is_fortran, dtype
