import numpy as np
import pytest
from flwr.supercore.differential_privacy import KEY_CLIPPING_NORM

from fedjoule_proto._codec import CodecError, DeviceCodec, ServerCodec, decode_reply
from support.payloads import noise, pack, relative_error, unpack

WALK = np.cumsum([noise(0, 20_000), *(noise(seed, 20_000, 0.1) for seed in range(1, 50))], axis=0)
MODELS = [pack({"w": w}, config={"server-round": round}) for round, w in enumerate(WALK)]


def fetch(broadcast, device, index=0):
    data = broadcast.download(index, device.held)
    return device.receive(data), len(data)


def test_the_rounded_model_follows_the_true_one_without_drift_on_an_eighth_of_the_bytes():
    server, device = ServerCodec("auto"), DeviceCodec("auto")
    downloads = [fetch(server.broadcast([model]), device) for model in MODELS]
    assert sum(size for _, size in downloads[:3]) < 3 * len(MODELS[0]) / 8
    assert relative_error(unpack(downloads[-1][0].payload)["w"], WALK[-1], WALK[-2]) < 1


@pytest.mark.parametrize("compression", ["auto", "lossless"])
def test_devices_that_missed_rounds_or_hold_nothing_get_the_same_bits_as_the_rest(compression):
    server, devices = ServerCodec(compression), {n: DeviceCodec(compression) for n in (1, 3, 45)}
    for round, model in enumerate(MODELS):
        broadcast = server.broadcast([model])
        asking = [device for every, device in devices.items() if round % every == 0]
        downloads = [fetch(broadcast, device) for device in (*asking, DeviceCodec(compression))]
        assert len({received for received, _ in downloads}) == 1
        assert max(size for _, size in downloads) < len(model)
        if compression == "auto" and round and round % 3 == 0:
            assert downloads[1][1] < 4 * downloads[0][1]


def test_a_device_that_is_asked_again_gets_no_model():
    broadcast, device = ServerCodec("auto").broadcast(MODELS[:1]), DeviceCodec("auto")
    (first, _), (second, size) = fetch(broadcast, device), fetch(broadcast, device)
    assert first == second and size < 40


@pytest.mark.parametrize("compression", ["auto", "lossless"])
def test_a_restored_server_goes_on_as_the_first_would(compression):
    first, device = ServerCodec(compression), DeviceCodec(compression)
    for model in MODELS[:5]:
        fetch(first.broadcast([model]), device)
    second = ServerCodec(compression, first.model)
    wanted = first.broadcast(MODELS[5:6]).download(0, device.held)
    assert second.broadcast(MODELS[5:6]).download(0, device.held) == wanted


def test_a_device_may_hold_a_later_model_than_the_server_knows():
    server, device, other = ServerCodec("auto"), DeviceCodec("auto"), DeviceCodec("auto")
    fetch(server.broadcast(MODELS[:1]), device)
    known = device.held
    fetch(server.broadcast(MODELS[1:2]), device)
    broadcast = server.broadcast(MODELS[2:3])
    for _ in range(2):
        assert device.receive(broadcast.download(0, known)) == fetch(broadcast, other)[0]


def test_a_model_for_evaluation_is_nearer_to_the_true_one():
    server, device = ServerCodec("auto"), DeviceCodec("auto")
    held = unpack(fetch(server.broadcast(MODELS[:1]), device)[0].payload)["w"]
    got = unpack(fetch(server.broadcast(MODELS[1:2], is_evaluation=True), device)[0].payload)["w"]
    assert relative_error(got, WALK[1], held) <= 0.2


def test_a_model_that_stands_still_soon_costs_nothing():
    server, device = ServerCodec("auto"), DeviceCodec("auto")
    received, size = [fetch(server.broadcast(MODELS[:1]), device) for _ in range(20)][-1]
    assert size < 150
    assert relative_error(unpack(received.payload)["w"], WALK[0]) < 1e-4


def test_devices_with_their_own_config_share_the_rounded_model():
    payloads = [pack({"w": WALK[0]}, config={"name": "x" * n}) for n in (1, 300)]
    broadcast, device = ServerCodec("auto").broadcast(payloads), DeviceCodec("auto")
    shared = unpack(fetch(broadcast, DeviceCodec("auto"))[0].payload)
    received, size = fetch(broadcast, device, 1)
    assert received.payload == pack(shared, config={"name": "x" * 300})
    assert size < len(payloads[1]) / 4
    assert decode_reply(device.send(received.payload, received, 1).data, payloads[1]) == payloads[1]


def test_unlike_arrays_for_each_device_go_exact_and_leave_the_held_model_alone():
    server, device = ServerCodec("auto"), DeviceCodec("auto")
    fetch(server.broadcast(MODELS[:1]), device)
    held, broadcast = device.held, server.broadcast(MODELS[1:3])
    assert [fetch(broadcast, device, i)[0] for i in (0, 1)] == [(m, True) for m in MODELS[1:3]]
    assert "different arrays" in broadcast.fallback
    assert fetch(server.broadcast([pack({}, config={"query": 1})]), device)[0].is_exact
    assert device.held == held


def test_a_model_that_is_clipped_against_goes_exact_even_after_rounded_ones():
    server, device = ServerCodec("auto"), DeviceCodec("auto")
    fetch(server.broadcast(MODELS[:1]), device)
    sent = pack({"w": WALK[1]}, config={KEY_CLIPPING_NORM: 0.5})
    broadcast = server.broadcast([sent])
    assert fetch(broadcast, device)[0] == (sent, True)
    assert "clips updates" in broadcast.fallback


def test_a_download_for_a_model_that_the_device_lacks_is_refused():
    server, device = ServerCodec("auto"), DeviceCodec("auto")
    fetch(server.broadcast(MODELS[:1]), device)
    with pytest.raises(CodecError, match="does not hold"):
        DeviceCodec("auto").receive(server.broadcast(MODELS[1:2]).download(0, device.held))
