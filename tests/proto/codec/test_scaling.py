import numpy as np
import pytest

from fedjoule_proto._codec import scale_reply
from support.payloads import noise, pack, unpack

SENT = {
    "conv.weight": noise(0, (16, 3, 3, 3)),
    "norm.weight": np.ones(16, np.float32),
    "norm.bias": noise(1, 16),
    "norm.running_mean": noise(2, 16),
    "norm.running_var": np.ones(16, np.float32),
    "norm.num_batches_tracked": np.array(7.0),
    "linear.weight": noise(3, (400, 400)),
    "linear.bias": noise(4, 400),
}
TRAINED = {name: v + noise(9, v.shape, 0.05) for name, v in SENT.items()} | {
    "norm.running_var": np.full(16, 0.01, np.float32),
    "norm.num_batches_tracked": np.array(12),
}
LEARNED = ("conv.weight", "norm.weight", "norm.bias", "linear.weight", "linear.bias")


@pytest.mark.parametrize("factor", [0.4, 3.0])
@pytest.mark.parametrize("is_numbered", [False, True])
def test_weights_are_scaled_and_batch_norms_statistics_are_not(factor, is_numbered):
    def payload(model):
        return pack({str(i) if is_numbered else k: v for i, (k, v) in enumerate(model.items())})

    scaled, refusal = scale_reply(payload(TRAINED), payload(SENT), factor)
    assert refusal is None
    for name, got in zip(SENT, unpack(scaled).values(), strict=True):
        if name in LEARNED:
            wanted = SENT[name] + factor * (TRAINED[name] - SENT[name])
            np.testing.assert_allclose(got, wanted, atol=1e-6)
        else:
            np.testing.assert_array_equal(got, TRAINED[name], strict=True)


def test_positive_values_are_scaled_and_stay_positive():
    sent, reply = pack({"v": [1.0, 1.0, 1.0]}), pack({"v": [1.5, 0.9, 0.1]})
    np.testing.assert_allclose(unpack(scale_reply(reply, sent, 2).payload)["v"], [2, 0.8, 0.05])


def test_the_rest_of_a_reply_is_kept():
    metrics = {"num-examples": 40, "train_loss": 0.5}
    scaled = scale_reply(pack(TRAINED, metrics=metrics), pack(SENT), 2.0).payload
    assert scaled == pack(unpack(scaled), metrics=metrics)


def test_a_factor_of_one_changes_no_bit():
    reply = pack(TRAINED)
    assert scale_reply(reply, pack(SENT), 1.0).payload is reply
