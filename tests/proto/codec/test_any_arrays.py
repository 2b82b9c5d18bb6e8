"""Properties that hold for every dtype, shape and value."""

import numpy as np

from fedjoule_proto._codec import (
    DOWNLOAD_ERROR,
    FIRST_DOWNLOAD_ERROR,
    UPLOAD_ERROR,
    DeviceCodec,
    ServerCodec,
    decode_reply,
    scale_reply,
)
from support.payloads import pack, unpack

DTYPES = [
    *["<f4"] * 6,
    *("<f2", "<f2", "<f8", "<f8", ">f4", "g", "<c8", "<c16", "?", "U3", "M8[s]"),
    *("i1", "<i2", "<i4", "<i8", "u1", "<u2", "<u8"),
]
SHAPES = [
    (),
    (0,),
    (3, 0, 2),
    (1,),
    (7,),
    (256,),
    (257,),
    (40, 30),
    (8, 5, 3, 3),
    (3000,),
    (2, 2100),
]
KINDS = [
    *["normal"] * 4,
    *("zeros", "heavy", "huge", "tiny", "spike", "constant", "positive", "signs", "not finite"),
]


def values_of(rng, dtype, shape):
    dtype, kind = np.dtype(dtype), rng.choice(KINDS)
    values = np.asarray(rng.standard_normal(shape))
    limits = np.finfo(dtype if dtype.kind == "f" and dtype.itemsize <= 8 else np.float32)
    some = rng.random(shape) < 0.01
    with np.errstate(all="ignore"):
        values = {
            "normal": values,
            "zeros": 0 * values,
            "heavy": values**5,
            "huge": np.clip(values, -1, 1) * float(limits.max),
            "tiny": values * float(limits.smallest_normal),
            "spike": np.where(some, 1e4, 1e-4 * values),
            "constant": 0 * values - 0.3,
            "positive": np.abs(values),
            "signs": np.sign(values),
            "not finite": np.where(some, rng.choice([np.nan, np.inf, -np.inf]), values),
        }[kind]
        if dtype.kind not in "fc":
            values = np.asarray(1000 * values).astype(np.int64)
        return np.array(values, order=rng.choice(["C", "C", "F"])).astype(dtype)


def changed(rng, model):
    """Some arrays are kept, some moved a little, and some replaced."""

    def one(old):
        fresh, how = values_of(rng, old.dtype, old.shape), rng.integers(4)
        if how == 0:
            return old
        if how == 1 or old.dtype.kind != "f":
            return fresh
        with np.errstate(all="ignore"):
            return np.array(old + fresh / 100, old.dtype, order=rng.choice(["C", "F"]))

    return {name: one(old) for name, old in model.items()}


def random_model(rng):
    shapes = [SHAPES[i] for i in rng.integers(len(SHAPES), size=rng.integers(6))]
    # Now and then a tensor of several blocks, which also gives the payload its other layout.
    shapes += [(300, 450)] * int(rng.random() < 0.08)
    return {f"t{i}": values_of(rng, rng.choice(DTYPES), s) for i, s in enumerate(shapes)}


def assert_within(got, wanted, start, bound, *, floor=0.0):
    assert (got.dtype, got.shape) == (wanted.dtype, wanted.shape)
    if got.tobytes() == wanted.tobytes():
        return
    assert wanted.dtype.kind == "f" and wanted.size > 256
    assert (wanted < 0).any() or not (got < 0).any()
    finite = np.isfinite(wanted)
    np.testing.assert_array_equal(got[~finite], wanted[~finite])
    assert np.isfinite(got[finite]).all()
    floor += np.finfo(wanted.dtype).eps
    got, wanted, start = (
        np.nan_to_num(np.broadcast_to(a, finite.shape)[finite]).astype(np.longdouble)
        for a in (got, wanted, start)
    )
    norm = np.linalg.norm
    assert norm(got - wanted) <= bound * norm(wanted - start) + floor * norm(wanted)


def test_lossless_gives_every_byte_back_both_ways():
    for rng in map(np.random.default_rng, range(100)):
        server, device, model = ServerCodec("lossless"), DeviceCodec("lossless"), random_model(rng)
        for round in range(3):
            sent = pack(model, config={"server-round": round})
            received = device.receive(server.broadcast([sent]).download(0, device.held))
            assert received == (sent, True)
            model = changed(rng, model) if rng.random() < 0.8 else random_model(rng)
            reply = pack(model, metrics={"num-examples": 3})
            upload = device.send(reply, received, round)
            assert decode_reply(upload.data, sent) == reply
            assert len(upload.data) <= len(reply)


def test_auto_keeps_each_tensor_of_a_download_within_its_bound():
    for rng in map(np.random.default_rng, range(100)):
        server, device, model = ServerCodec("auto"), DeviceCodec("auto"), random_model(rng)
        held, bound = dict.fromkeys(model, 0.0), FIRST_DOWNLOAD_ERROR
        for _ in range(3):
            data = server.broadcast([pack(model)]).download(0, device.held)
            got = unpack(device.receive(data).payload)
            assert list(got) == list(model)
            for name in model:
                assert_within(got[name], model[name], held[name], bound, floor=1e-4)
            held, bound, model = got, DOWNLOAD_ERROR, changed(rng, model)


def test_auto_keeps_each_tensor_of_an_upload_within_its_bound():
    rounded = 0
    for rng in map(np.random.default_rng, range(100)):
        device, model = DeviceCodec("auto"), random_model(rng)
        sent, trained = pack(model), changed(rng, model)
        reply = decode_reply(device.send(pack(trained), device.receive(sent), 1).data, sent)
        rounded += reply != pack(trained)
        for name, got in unpack(reply).items():
            assert_within(got, trained[name], model[name], UPLOAD_ERROR)
    assert rounded > 10


def test_scaling_keeps_types_and_shapes_and_makes_nothing_infinite():
    for rng in map(np.random.default_rng, range(60)):
        model = random_model(rng)
        trained = changed(rng, model)
        scaled = unpack(scale_reply(pack(trained), pack(model), rng.choice([0.3, 4])).payload)
        for name, values in trained.items():
            assert (scaled[name].dtype, scaled[name].shape) == (values.dtype, values.shape)
            if values.dtype.kind == "f":
                np.testing.assert_array_equal(np.isfinite(scaled[name]), np.isfinite(values))
            else:
                assert scaled[name].tobytes() == values.tobytes()
