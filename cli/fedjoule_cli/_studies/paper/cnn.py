"""The paper's CNN in PyTorch, behind the three functions of the demo's network."""

from typing import Any

import numpy as np
import torch
from torch.nn import functional

from fedjoule_cli._starter.app.digits.data import Digits
from fedjoule_cli._starter.app.digits.network import Array

# Two 5×5 convolutions of 32 channels, then 1568-256-10: 430,698 parameters with their biases.
_SHAPES = ((32, 1, 5, 5), (32, 32, 5, 5), (256, 1568), (10, 256))


def initial_weights() -> list[Array]:
    """He's initialisation, from NumPy's global seed."""
    weights = []
    for shape in _SHAPES:
        kernel = np.random.normal(0, np.sqrt(2 / np.prod(shape[1:])), shape)  # noqa: NPY002
        weights += [kernel.astype(np.float32), np.zeros(shape[0], np.float32)]
    return weights


def train(weights: list[Array], digits: Digits, steps: int, learning_rate: float) -> float:
    """Change `weights` in place, since the tensors share their memory; return the mean loss."""
    parameters = [torch.from_numpy(array).requires_grad_() for array in weights]
    optimiser = torch.optim.SGD(parameters, lr=learning_rate)
    mean_loss = 0.0
    for _ in range(steps):
        optimiser.zero_grad()
        loss = functional.cross_entropy(_scores(parameters, digits), _labels(digits))
        loss.backward()
        optimiser.step()
        mean_loss += loss.item() / steps
    return mean_loss


def evaluate(weights: list[Array], digits: Digits) -> tuple[float, float]:
    """The loss and the accuracy."""
    scores = _scores([torch.from_numpy(array) for array in weights], digits)
    accuracy = (scores.argmax(dim=1) == _labels(digits)).double().mean()
    return functional.cross_entropy(scores, _labels(digits)).item(), accuracy.item()


def _scores(parameters: list[Any], digits: Digits) -> Any:
    layer = torch.from_numpy(digits.images).view(-1, 1, 28, 28)
    for kernel, bias in (parameters[0:2], parameters[2:4]):
        layer = functional.conv2d(
            layer, kernel.to(memory_format=torch.channels_last), bias, padding=2
        )
        layer = _normalise(functional.max_pool2d(layer, 2).relu())
    hidden = functional.linear(layer.flatten(1), *parameters[4:6]).relu()
    return functional.linear(hidden, *parameters[6:8])


def _normalise(layer: Any) -> Any:
    """`local_response_norm(layer, size=9, alpha=1e-3)`, as a 1×1 convolution, which is faster."""
    channels = torch.arange(layer.shape[1])
    neighbours = ((channels[:, None] - channels).abs() <= 4) * (1e-3 / 9)
    root = (1 + functional.conv2d(layer * layer, neighbours[:, :, None, None])).rsqrt()
    return layer * root * root.sqrt()


def _labels(digits: Digits) -> Any:
    return torch.from_numpy(digits.labels.astype(np.int64))
