import io
import random
import tracemalloc

import pytest

from fedjoule._buffers import blank_buffer, joined, read_bytes

LARGE = random.Random(0).randbytes(5 * 2**20 + 1)


@pytest.mark.parametrize("data", [b"", b"small", LARGE], ids=len)
def test_bytes_come_out_as_they_went_in(data):
    assert joined(data[:3], memoryview(data)[3:]) == data
    for asked_bytes in (len(data) // 2, len(data), len(data) + 7):
        assert read_bytes(io.BytesIO(data), asked_bytes) == data[:asked_bytes]


def test_a_model_is_copied_only_once():
    tracemalloc.start()
    try:
        joined(LARGE, b"tail")
        read_bytes(io.BytesIO(LARGE), len(LARGE))
        assert tracemalloc.get_traced_memory()[1] < 1.1 * len(LARGE)
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("announced_bytes", [2**60, 2**64])
def test_a_size_that_no_memory_could_hold_costs_only_what_comes(announced_bytes):
    buffer = blank_buffer(announced_bytes)
    buffer.write(b"little")
    assert buffer.getvalue() == b"little"
