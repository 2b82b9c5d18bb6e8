"""The data and the model."""

from functools import cache

import numpy as np
from sklearn.datasets import load_digits
from sklearn.neural_network import MLPClassifier

_HELD_OUT = 397


@cache
def _shuffled() -> tuple[np.ndarray, np.ndarray]:
    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    return (images[order] / 16).astype(np.float32), labels[order]


def held_out() -> tuple[np.ndarray, np.ndarray]:
    images, labels = _shuffled()
    return images[:_HELD_OUT], labels[:_HELD_OUT]


def partition(index: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    images, labels = _shuffled()
    return images[_HELD_OUT + index :: count], labels[_HELD_OUT + index :: count]


def make_model(learning_rate: float, weights: list[np.ndarray] | None = None) -> MLPClassifier:
    model = MLPClassifier(
        (256,), solver="sgd", momentum=0, learning_rate_init=learning_rate, batch_size=10
    )
    # scikit-learn makes a model's layers at its first step.
    model.partial_fit(np.zeros((10, 64), np.float32), np.arange(10), classes=np.arange(10))
    if weights is not None:
        for own, given in zip(weights_of(model), weights, strict=True):
            own[:] = given
    return model


def weights_of(model: MLPClassifier) -> list[np.ndarray]:
    return [*model.coefs_, *model.intercepts_]
