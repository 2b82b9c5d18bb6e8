"""A 784-128-10 network in NumPy, trained by full-batch gradient descent."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

import fedjoule

from .data import Digits

LAYER_SIZES = (784, 128, 10)

Array = NDArray[np.float32]


def initial_weights() -> list[Array]:
    """Weights and biases, layer by layer. They follow NumPy's global seed, which `run` sets."""
    weights = []
    for inputs, outputs in pairwise(LAYER_SIZES):
        matrix = np.random.normal(0, inputs**-0.5, (inputs, outputs))  # noqa: NPY002
        weights += [matrix.astype(np.float32), np.zeros(outputs, np.float32)]
    return weights


def train(weights: list[Array], digits: Digits, steps: int, learning_rate: float) -> float:
    """Change `weights` in place, and return the mean loss over the steps."""
    loss = 0.0
    for step in range(steps):
        loss += descend(weights, digits, learning_rate) / steps
        # Optional: it lets the agent correct the CPU frequency in mid-round.
        fedjoule.progress((step + 1) / steps)
    return loss


def descend(weights: list[Array], digits: Digits, learning_rate: float) -> float:
    """Take one step on these digits, in place, and return the loss before it."""
    hidden, log_probs = _forward(weights, digits)
    error = np.exp(log_probs)
    error[np.arange(len(error)), digits.labels] -= 1
    error *= learning_rate / len(error)
    hidden_error = (error @ weights[2].T) * (hidden > 0)
    weights[0] -= digits.images.T @ hidden_error
    weights[1] -= hidden_error.sum(axis=0)
    weights[2] -= hidden.T @ error
    weights[3] -= error.sum(axis=0)
    return _loss(log_probs, digits)


def evaluate(weights: list[Array], digits: Digits) -> tuple[float, float]:
    """The loss and the accuracy."""
    _, log_probs = _forward(weights, digits)
    return _loss(log_probs, digits), float((log_probs.argmax(axis=1) == digits.labels).mean())


def _forward(weights: list[Array], digits: Digits) -> tuple[Array, Array]:
    hidden = np.maximum(digits.images @ weights[0] + weights[1], 0)
    scores = hidden @ weights[2] + weights[3]
    scores -= scores.max(axis=1, keepdims=True)
    return hidden, scores - np.log(np.exp(scores).sum(axis=1, keepdims=True))


def _loss(log_probs: Array, digits: Digits) -> float:
    return -float(log_probs[np.arange(len(log_probs)), digits.labels].mean())
