import numpy as np
import pytest

from fedjoule._model.columns import rising_order


@pytest.mark.parametrize("count", [1, 4095, 4096, 70_000])
@pytest.mark.parametrize("spread", [0, 1e-13, 1e-9, 300])
def test_rising_order_sorts_even_keys_that_differ_in_their_last_bits(count, spread):
    keys = np.exp(spread * np.random.default_rng(count).uniform(-1, 1, count))
    order = rising_order(keys)
    assert np.array_equal(np.sort(order), np.arange(count))
    assert np.array_equal(keys[order], np.sort(keys))
