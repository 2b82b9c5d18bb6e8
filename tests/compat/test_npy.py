"""A `ServerApp` reads arrays with our own reader, which must give what Flower's does."""

import io

import numpy as np
import pytest
from flwr.app import Array
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from fedjoule_compat._app import quick_numpy

SHAPES = arrays.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=3)


def saved(values, version=None):
    np.lib.format.write_array(file := io.BytesIO(), values, version)
    return Array(str(values.dtype), values.shape, "numpy.ndarray", file.getvalue())


def outcome(read, array):
    try:
        values = read(array)
    except Exception as error:
        return repr(error)
    layout = values.flags.c_contiguous, values.flags.f_contiguous, values.flags.aligned
    return values.dtype, values.shape, values.tobytes(), layout, values.flags.writeable


def ours(array):
    return quick_numpy(Array.numpy, array)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(
    arrays.arrays(arrays.scalar_dtypes() | arrays.unicode_string_dtypes(), SHAPES),
    st.sampled_from("CF"),
    st.sampled_from([None, (2, 0)]),
)
def test_any_array_is_read_as_flower_reads_it(values, order, version):
    array = saved(values.copy(order), version)
    assert outcome(ours, array) == outcome(Array.numpy, array)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda data: data[:-1],
        lambda data: data + b"more",
        lambda data: data[:20],
        lambda data: data.replace(b"<f8", b"|O8"),
        lambda data: data.replace(b"(2,), ", b"(-2,),"),
    ],
)
def test_a_damaged_array_fares_as_it_does_with_flower(spoil):
    array = saved(np.ones(2))
    array.data = spoil(array.data)
    assert outcome(ours, array) == outcome(Array.numpy, array)


def test_a_usual_array_needs_no_help_and_is_a_copy_of_its_own():
    array = saved(np.ones(3, np.float32))
    quick_numpy(pytest.fail, array)[:] = 0
    assert quick_numpy(pytest.fail, array).tolist() == [1, 1, 1]
