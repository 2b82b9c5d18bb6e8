import struct
import tracemalloc
import zlib

import numpy as np
import pytest

from fedjoule_proto._codec import CodecError, DeviceCodec, ServerCodec, decode_reply
from fedjoule_proto._codec.streams import Writer
from support.payloads import noise, pack

MODEL = {"w": noise(0, 30_000), "b": noise(1, 10), "n": np.arange(500), "v": noise(2, 600) ** 2}
SENT = pack(MODEL)
REPLY = pack({**MODEL, "w": MODEL["w"] + noise(3, 30_000) ** 3 / 99, "n": MODEL["n"] + 1})
DEVICE = DeviceCodec("auto")
CODED = DEVICE.send(REPLY, DEVICE.receive(SENT), 1).data
# The window and the tables of each of three Zstandard streams are on top, whatever the model.
MOST_BYTES = 3 * (len(SENT) + 65_536)


def sealed(body: bytes) -> bytes:
    """A frame whose checksum is right, as from a faulty coder."""
    return CODED[:4] + struct.pack("<I", zlib.crc32(body)) + body


def with_fields(size: int, *numbers: int) -> bytes:
    writer = Writer(b"")
    writer.numbers(*numbers)
    fields = b"".join(writer.finish())
    return sealed(struct.pack("<QQQ", size, len(fields), 0) + fields)


@pytest.fixture
def peak_bytes():
    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()


def test_any_flipped_bit_or_cut_is_refused():
    for at in range(4, len(CODED), 7):
        flipped = CODED[:at] + bytes([CODED[at] ^ 1 << at % 8]) + CODED[at + 1 :]
        for data in (flipped, CODED[:at]):
            with pytest.raises(CodecError, match="damaged"):
                decode_reply(data, SENT)


def test_a_later_format_is_named():
    with pytest.raises(CodecError, match="format 2, and this release reads 1"):
        decode_reply(CODED[:3] + b"\2" + CODED[4:], SENT)


def test_a_small_reply_that_stands_for_a_huge_one_is_refused_unread(peak_bytes):
    huge = pack({"w": np.zeros(5_000_000, np.float32)})
    device = DeviceCodec("lossless")
    coded = device.send(huge, device.receive(huge), 1).data
    del huge
    tracemalloc.reset_peak()
    with pytest.raises(CodecError, match=r"would decode to 20,000,\d+ bytes, and the limit is 19"):
        decode_reply(coded, SENT)
    assert len(coded) < 200 and peak_bytes() < MOST_BYTES


@pytest.mark.parametrize(
    "numbers",
    [(2**40,), (0, 2**40), (1, 0, 2, 0, 2**40), (1, 0, 8, 0, 9000), (1, 0, 2, 99), (1, 0, 99)],
    ids=["tensors", "skeleton", "values", "wide values", "base", "type"],
)
def test_sizes_inside_a_frame_are_held_to_its_own(numbers, peak_bytes):
    with pytest.raises(CodecError, match="damaged"):
        decode_reply(with_fields(10_000, *numbers), SENT)
    assert peak_bytes() < MOST_BYTES


def test_nonsense_under_a_right_checksum_is_refused_or_stays_within_the_models_size(peak_bytes):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(300):
        body = bytearray(CODED[8:])
        # Mostly among the sizes and the fields, which steer the decoder.
        for at in rng.integers(rng.choice([200, 200, len(body)]), size=rng.integers(1, 4)):
            body[at] = rng.integers(256)
        try:
            assert len(decode_reply(sealed(bytes(body)), SENT)) <= len(SENT) + 65_536
        except CodecError:
            refused += 1
    assert refused > 100 and peak_bytes() < MOST_BYTES


def test_a_damaged_download_is_refused():
    data = ServerCodec("auto").broadcast([SENT]).download(0, 0)
    for bad in (data[:10], data[:-1], data + b"x", data[:99] + b"damage" + data[105:]):
        with pytest.raises(CodecError, match="damaged"):
            DeviceCodec("auto").receive(bad)


@pytest.mark.parametrize("compression", ["lossless", "auto"])
def test_a_malformed_payload_travels_as_it_is(compression):
    rng = np.random.default_rng(0)
    small = pack({"b": noise(0, 9)}, config={"a": 1})
    for whole in (small, SENT) * 40:
        bad = bytearray(whole[: rng.integers(4, len(whole))] if rng.random() < 0.3 else whole)
        bad[rng.integers(3, min(len(bad), 200))] = rng.integers(256)
        device, bad = DeviceCodec(compression), bytes(bad)
        upload = device.send(bad, device.receive(whole), 1)
        assert decode_reply(upload.data, whole) == bad
