import gc

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict
from hypothesis import given, settings
from hypothesis import strategies as st

from fedjoule_compat._app import content_parts, decode_content, encode_content, view_content
from fedjoule_compat._updates import summarise
from fedjoule_proto._codec import split_at_arrays


def content_with(*sizes):
    arrays = {f"w{n}": Array(np.arange(size, dtype=np.float32) + n) for n, size in enumerate(sizes)}
    opaque = ArrayRecord({"empty": Array("", (), "custom", b""), "b": Array("", (2,), "x", b"ab")})
    return RecordDict(
        {
            "z": ArrayRecord(arrays),
            "metrics": MetricRecord({"num-examples": 3}),
            "a": opaque,
            "config": ConfigRecord({"key": b"\0FJ"}),
        }
    )


def flat(content):
    def plain(v):
        return (v.dtype, v.shape, v.stype, v.data) if isinstance(v, Array) else v

    return [(name, [(k, plain(v)) for k, v in record.items()]) for name, record in content.items()]


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([0, 1, 2, 16_000, 40_000]), max_size=4))
def test_content_of_any_size_comes_back_the_same_and_in_order(sizes):
    content = content_with(*sizes)
    assert flat(decode_content(encode_content(content))) == flat(content_with(*sizes))
    assert flat(content) == flat(content_with(*sizes))
    parts = list(map(bytes, split_at_arrays(memoryview(encode_content(content)))))
    assert parts == content_parts(content) and flat(decode_content(*parts)) == flat(content)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.sampled_from([1, 40_000]), st.lists(st.tuples(st.integers(0, 230), st.integers(0, 255))))
def test_what_can_be_viewed_decodes_to_the_same_however_it_was_damaged(size, damage):
    payload = bytearray(encode_content(content_with(size)))
    for place, byte in damage[:2]:
        payload[place] = byte
    try:
        view = view_content(bytes(payload))
    except Exception:
        assert damage
    else:
        records = view.arrays | view.metrics | view.configs
        decoded = dict(flat(decode_content(bytes(payload))))
        assert {name: list(record.items()) for name, record in records.items()} == decoded


def test_a_model_of_several_megabytes_comes_back_as_bytes():
    content = decode_content(encode_content(content_with(1_200_000, 3)))
    assert flat(content) == flat(content_with(1_200_000, 3))
    assert type(content["z"]["w0"].data) is bytes


def test_a_large_payload_of_the_wrong_length_is_malformed():
    payload = encode_content(content_with(40_000, 5))
    assert (40_000,) in summarise(payload).shapes
    for broken in [payload + b"x", *(payload[:cut] for cut in (*range(1, 200), -1))]:
        with pytest.raises(ValueError, match="malformed"):
            summarise(broken)
        assert split_at_arrays(memoryview(broken)) == [broken]


@pytest.mark.parametrize("size", [10, 400_000])
def test_array_data_is_checked_where_it_lies(size):
    def summary(array):
        return summarise(encode_content(RecordDict({"arrays": ArrayRecord({"w": array})})))

    values = np.asfortranarray(np.ones((2, size), ">f8"))
    assert summary(Array(values)).shapes == ((2, size),)
    with pytest.raises(ValueError, match="malformed"):
        summary(Array("float64", (2, size), "numpy.ndarray", Array(values).data[:-1]))
    values[-1, -1] = np.inf
    with pytest.raises(ValueError, match="not finite"):
        summary(Array(values))


@pytest.mark.parametrize(
    "header",
    [
        "{'descr': '<f4', 'fortran_order': False, 'shape': (-1,)}",
        "{'descr': '<f4', 'fortran_order': False, 'shape': (-2, -2)}",
        "{'descr': '<f4', 'fortran_order': False, 'shape': (10000000000000000000000,)}",
        "{'descr': '<f4', 'fortran_order': False, 'shape': " + str((1,) * 70) + "}",
        "{'descr': ('<f4', (2,)), 'fortran_order': False, 'shape': (2,)}",
        "{'descr': '|O', 'fortran_order': False, 'shape': (1,)}",
        "{'descr': '<f4', 'shape': (4,)}",
    ],
)
def test_an_array_whose_header_lies_is_malformed(header):
    data = np.lib.format.magic(1, 0) + len(header).to_bytes(2, "little") + header.encode()
    array = Array("float32", (4,), "numpy.ndarray", data + bytes(16))
    with pytest.raises(ValueError, match="malformed"):
        summarise(encode_content(RecordDict({"arrays": ArrayRecord({"w": array})})))


def test_a_model_is_freed_without_a_collection():
    def arrays_alive():
        return sum(type(found) is Array for found in gc.get_objects())

    payload = encode_content(content_with(40_000))
    gc.collect()
    gc.disable()
    before = arrays_alive()
    try:
        content = decode_content(payload)
        summarise(encode_content(content))
        del content
        assert arrays_alive() == before
    finally:
        gc.enable()
