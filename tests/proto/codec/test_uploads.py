import numpy as np
import pytest
from flwr.app import ConfigRecord
from flwr.common.secure_aggregation.secaggplus_constants import RECORD_KEY_CONFIGS
from flwr.supercore.differential_privacy import KEY_CLIPPING_NORM

from fedjoule_proto._codec import (
    MOST_UPLOAD_ERROR,
    UPLOAD_ERROR,
    DeviceCodec,
    ServerCodec,
    decode_reply,
    scale_reply,
)
from support.payloads import array_record, noise, pack, relative_error, unpack

WEIGHTS = noise(0, (200, 150))
STEP = noise(1, WEIGHTS.shape, 0.01)
SENT, REPLY = pack({"w": WEIGHTS}), pack({"w": WEIGHTS + STEP})


def upload(reply, sent=SENT, device=None, sequence=1, **options):
    device = device or DeviceCodec("auto")
    return device.send(reply, device.receive(sent), sequence, **options)


def arrived(reply, sent=SENT, record="arrays", **options):
    return unpack(decode_reply(upload(reply, sent, **options).data, sent), record)


def test_even_a_dense_gaussian_difference_is_over_twenty_times_smaller():
    assert len(REPLY) / len(upload(REPLY).data) > 20


def test_what_rounding_left_out_arrives_with_later_replies():
    device, total = DeviceCodec("auto"), 0
    for sequence in range(1, 16):
        total += arrived(REPLY if sequence == 1 else SENT, device=device, sequence=sequence)["w"]
        total -= WEIGHTS
    assert relative_error(total, STEP) < 0.02


@pytest.mark.parametrize("share", [0.25, 1])
def test_descent_on_dense_gaussian_differences_converges(share):
    """A round goes this share of the way. With all of it, a kept remainder would overshoot."""
    server, device, weights = ServerCodec("auto"), DeviceCodec("auto"), WEIGHTS
    best = WEIGHTS + 10 * STEP
    for sequence in range(60):
        sent = pack({"w": weights})
        received = device.receive(server.broadcast([sent]).download(0, device.held))
        held = unpack(received.payload)["w"]
        reply = pack({"w": held + (best - held) * share})
        weights = unpack(decode_reply(device.send(reply, received, sequence).data, sent))["w"]
    assert relative_error(weights, best, WEIGHTS) < 0.01


def test_a_reply_is_applied_to_the_true_model_and_not_to_the_rounded_one():
    device = DeviceCodec("auto")
    received = device.receive(ServerCodec("auto").broadcast([SENT]).download(0, device.held))
    assert received.payload != SENT
    assert decode_reply(device.send(received.payload, received, 1).data, SENT) == SENT


def test_a_repeated_task_starts_from_the_same_remainder():
    unbroken, repeating = DeviceCodec("auto"), DeviceCodec("auto")
    for sequence in (1, 3, 4):
        upload(pack({"w": WEIGHTS - STEP}), device=repeating, sequence=sequence)
        again = upload(REPLY, device=repeating, sequence=sequence)
        assert again.data == upload(REPLY, device=unbroken, sequence=sequence).data
    assert again.data != upload(REPLY).data


@pytest.mark.parametrize("share", [0.9, 0.5, 0.3])
def test_a_budget_is_met_with_little_to_spare(share):
    budget_bits = share * 8 * len(upload(REPLY).data)
    assert 0.6 * budget_bits < 8 * len(upload(REPLY, budget_bits=budget_bits).data) <= budget_bits


def test_no_budget_takes_the_error_past_its_outer_bound():
    error = relative_error(arrived(REPLY, budget_bits=8)["w"], WEIGHTS + STEP, WEIGHTS)
    assert UPLOAD_ERROR < error <= MOST_UPLOAD_ERROR


def test_a_wide_budget_is_not_spent():
    assert upload(REPLY, budget_bits=1e9).data == upload(REPLY).data


def test_integers_masks_small_tensors_and_variances_arrive_exact_after_a_rounded_download():
    def model(seed):
        values = noise(seed, 5000)
        return {
            "w": WEIGHTS + seed * STEP,
            "counts": (100 * values).astype(np.int64),
            "mask": values > 0,
            "real mask": np.where(values > 0, 0, -1e4).astype(np.float32),
            "signs": np.sign(values),
            "bias": values[:256],
            "variance": values[:4096] ** 4,
            "bn.running_mean": values,
            "second moments": values.reshape(50, 100) ** 8,
        }

    sent, device = pack(model(1)), DeviceCodec("auto")
    received = device.receive(ServerCodec("auto").broadcast([sent]).download(0, device.held))
    reply = decode_reply(device.send(pack(model(2)), received, 1).data, sent)
    for payload, wanted in ((received.payload, model(1)), (reply, model(2))):
        exact = {name for name, got in unpack(payload).items() if (got == wanted[name]).all()}
        assert exact == set(wanted) - {"w"}


def test_large_positive_tensors_are_rounded_and_each_value_stays_near_its_own():
    server, device, weights = ServerCodec("auto"), DeviceCodec("auto"), np.abs(WEIGHTS)
    for sequence in range(6):
        sent = pack({"w": weights})
        received = device.receive(server.broadcast([sent]).download(0, device.held))
        held = unpack(received.payload)["w"]
        np.testing.assert_allclose(held, weights, rtol=0.2501)
        trained = np.abs(held + noise(sequence, held.shape, 0.01))
        data = device.send(pack({"w": trained}), received, sequence).data
        weights = unpack(decode_reply(data, sent))["w"]
        assert (weights > trained / 4).all() and len(data) < len(sent) / 10


def test_frozen_tensors_cost_next_to_nothing():
    frozen = {f"frozen{i}": noise(i, 40_000) for i in range(5)}
    sent, reply = pack({**frozen, "w": WEIGHTS}), pack({**frozen, "w": WEIGHTS + STEP})
    assert len(upload(reply, sent).data) < len(upload(REPLY).data) + 100


@pytest.mark.parametrize(
    ("sent", "record"),
    [
        (pack({"w": WEIGHTS.astype(np.float64)}), "arrays"),
        (pack({"w": np.asfortranarray(WEIGHTS)}), "arrays"),
        (pack({"w": WEIGHTS}, "fitins.parameters"), "fitres.parameters"),
        (pack({"base": noise(2, 999), "w": WEIGHTS}), "arrays"),
    ],
    ids=["float64", "column order", "another record name", "part of the model"],
)
def test_a_reply_is_matched_with_a_model_in_another_form(sent, record):
    reply = pack({"w": WEIGHTS + STEP}, record)
    assert len(upload(reply, sent).data) < len(reply) / 20
    got = arrived(reply, sent, record)["w"]
    assert got.dtype == np.float32
    assert relative_error(got, WEIGHTS + STEP, WEIGHTS) <= UPLOAD_ERROR


@pytest.mark.parametrize("start", [0 * WEIGHTS, WEIGHTS / 1000, STEP / 3])
def test_a_model_that_starts_near_zero_is_still_the_model(start):
    assert upload(pack({"w": start + STEP}), pack({"w": start})).fallback is None


def test_a_record_beside_the_model_arrives_exact():
    reply = pack({"w": WEIGHTS + STEP}, variates=array_record({"w": STEP}))
    sent = pack({"w": WEIGHTS}, variates=array_record({"w": STEP[::-1]}))
    np.testing.assert_array_equal(arrived(reply, sent, "variates")["w"], STEP)
    assert len(upload(reply, sent).data) < len(reply) / 2


EXCLUSIONS = {
    "secure aggregation": (
        pack({"w": WEIGHTS}, **{RECORD_KEY_CONFIGS: ConfigRecord({"stage": "collect"})}),
        REPLY,
        "secure aggregation",
    ),
    "clipping": (pack({"w": WEIGHTS}, config={KEY_CLIPPING_NORM: 1.0}), REPLY, "clips updates"),
    "a gradient": (SENT, pack({"w": STEP}), "not the model"),
    "a large gradient": (SENT, pack({"w": 1e5 * STEP}), "not the model"),
    "a large gradient, reversed": (SENT, pack({"w": -1e5 * STEP}), "not the model"),
    "a sub-model": (SENT, pack({"w": WEIGHTS[:50]}), "not the model"),
    "other arrays": (SENT, pack({"embeddings": STEP}), "not the model"),
    "more than the model": (SENT, pack({"w": WEIGHTS + STEP, "v": STEP}), "not the model"),
    "its own bytes": (SENT, pack({"w": np.arange(9000).astype(np.uint8)}), "not the model"),
}


@pytest.mark.parametrize(("sent", "reply", "why"), EXCLUSIONS.values(), ids=list(EXCLUSIONS))
def test_where_a_change_would_break_the_app_none_is_made_and_the_reason_is_given(sent, reply, why):
    coded = upload(reply, sent)
    assert decode_reply(coded.data, sent) == reply
    assert why in coded.fallback
    assert scale_reply(reply, sent, 2.0) == (reply, coded.fallback)


def test_the_reply_to_another_kind_of_message_is_exact():
    assert decode_reply(upload(REPLY, may_round=False).data, SENT) == REPLY


def test_none_sends_the_plain_bytes():
    assert ServerCodec("none").broadcast([SENT]).download(0, 0) is SENT
    assert upload(REPLY, device=DeviceCodec("none")).data is REPLY
    assert decode_reply(REPLY, SENT) is REPLY
